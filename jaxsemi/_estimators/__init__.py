"""One module per model: check, solve, infer, wrap."""
