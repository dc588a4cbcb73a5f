"""The machinery shared by semiparametric least squares and Klein-Spady."""
