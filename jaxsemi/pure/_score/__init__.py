"""Horowitz's smoothed maximum score."""
