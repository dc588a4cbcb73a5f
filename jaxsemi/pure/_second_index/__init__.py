"""The whole fits of the models with a second index."""
