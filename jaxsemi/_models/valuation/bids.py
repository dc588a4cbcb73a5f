"""The bids of a survey: how many there are, and whether acceptance falls with them."""

import numpy as np
import pandas as pd

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, IdentificationWarning, warn

_FEW_LEVELS = 20


def count_levels(name: str, bids: np.ndarray) -> int:
    levels = len(pd.unique(bids))
    if levels == 1:
        raise DataError(
            f"Every row has the same bid in {name!r}, which shows one point of the distribution "
            "and no more. The survey needs at least two bid levels."
        )
    return levels


def are_continuous(levels: int) -> bool:
    return levels > _FEW_LEVELS


def review_trend(name: str, bids: np.ndarray, sample: Sample) -> bool:
    """Warn unless acceptance clearly falls with `bids`, which are net of any covariates."""
    y, weights = sample.y, sample.weights
    scores = (
        weights * (bids - np.average(bids, weights=weights)) * (y - np.average(y, weights=weights))
    )
    z = scores.sum() / max(np.sqrt(sample.sampling.squares(scores)), 1e-300)
    if z > 0:
        warn(
            f"Acceptance rises with the bid {name!r}, so the answers do not describe a threshold "
            "and the estimates mean nothing. If yes means that the threshold is below the bid, "
            "as for failure at a dose, or if the codes are 1 for yes and 2 for no, "
            "model the opposite answer, as with I(answer == 0) or I(answer == 1) on the left.",
            IdentificationWarning,
        )
    elif z > -3:
        warn(
            f"Acceptance hardly falls with the bid {name!r} (z = {z:.1f}), so the scale of the "
            "threshold is poorly determined. A wider range of bids would help.",
            IdentificationWarning,
        )
    return bool(z < 0)


def net_of_covariates(sample: Sample) -> np.ndarray:
    centered = sample.x - sample.counts.mean(sample.x)
    gram = (centered.T * sample.counts.each) @ centered
    return centered[:, 0] - centered[:, 1:] @ np.linalg.solve(gram[1:, 1:], gram[1:, 0])
