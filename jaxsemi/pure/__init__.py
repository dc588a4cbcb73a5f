"""Whole fits on arrays."""
