"""Iterative least squares, behind `wang_zhou` and `varying_coefficients`."""
