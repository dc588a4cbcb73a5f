"""Probit, logit, and estimators made from users' losses."""
