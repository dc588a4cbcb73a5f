"""How well a model's fitted values match the outcomes that they were fitted to."""

import numpy as np

from jaxsemi._data.sample import Sample


def goodness_of_fit(sample: Sample, fitted: np.ndarray, is_probability: bool) -> dict[str, float]:
    """For probabilities the R-squared is Efron's (1978), and the pseudo one McFadden's (1974)."""
    y, weights = sample.y, sample.weights
    mean = np.average(y, weights=weights)
    error, spread = (np.average((y - guess) ** 2, weights=weights) for guess in (fitted, mean))
    found = {"Mean of outcome": mean, "R-squared": 1 - error / spread, "RMSE": np.sqrt(error)}
    if is_probability:
        loss = sample.log_loss(fitted)
        found["Log-likelihood"] = -loss * sample.sampling.nobs
        found["Pseudo R-squared"] = 1 - loss / sample.log_loss(np.full(len(y), mean))
        found["Correctly predicted"] = np.average((fitted > 0.5) == y, weights=weights)
    return {name: float(value) for name, value in found.items()}


def information_criteria(sample: Sample, found: dict[str, float], count: int) -> dict[str, float]:
    """Added to statistics with a log-likelihood, of `count` parameters. A weighted one has none."""
    if sample.sampling.weighted:
        return found
    deviance, rows = -2 * found["Log-likelihood"], sample.sampling.nobs
    return found | {"AIC": deviance + 2 * count, "BIC": deviance + np.log(rows) * count}
