"""Optimisation of any loss, wholly inside jit."""
