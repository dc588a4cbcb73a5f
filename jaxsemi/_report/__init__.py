"""The base of every result, and tables and plots. Nothing here computes a variance."""
