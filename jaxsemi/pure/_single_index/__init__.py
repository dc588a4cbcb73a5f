"""Semiparametric least squares, and Klein and Spady's likelihood."""
