"""The machinery behind `valuation`. Bids here are on the model scale: logs, in a log model."""
