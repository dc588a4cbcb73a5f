"""Two binary outcomes whose errors are joined by a Gaussian copula."""
