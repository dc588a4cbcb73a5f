"""The machinery shared by the maximum score estimators."""
