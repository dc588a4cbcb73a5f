"""Covariances, resampling and tests, for any loss."""
