"""The whole fit of the panel model with sieves for both distributions."""
