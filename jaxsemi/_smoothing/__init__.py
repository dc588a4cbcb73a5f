"""Kernels, kernel sums and smoothers, on arrays."""
