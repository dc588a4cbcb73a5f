"""Ordered, censored and duration outcomes: an index plus an error, seen in part."""
