"""Ordered, censored and duration outcomes, each as an interval for a latent number."""
