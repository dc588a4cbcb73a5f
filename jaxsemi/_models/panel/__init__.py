"""The machinery behind `panel_sieve`."""
