"""The result of an estimator that a user made from a loss."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._errors import DataError
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.intervals import interval_frame
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._models.parametric.result import KnownLinkResult
from jaxsemi._user_functions import RowFunction


@dataclass(frozen=True)
class MeanOfIndex:
    """From the coefficients and then the further parameters, and the rows, to their means."""

    mean: RowFunction | None

    def __call__(self, params: Array, x: Array) -> Array:
        if self.mean is None:
            raise DataError(
                "This estimator has no mean, so it has no predictions and no marginal effects. "
                "Make it with mean=, as in estimator(loss, mean=jnp.exp)."
            )
        return self.mean(params[x.shape[1] :], x @ params[: x.shape[1], None])


@dataclass(frozen=True)
class UserResponse(ParametricResponse):
    function: MeanOfIndex

    @property
    def is_probability(self) -> bool:
        return False

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        """Intervals are symmetric in the index, and so stay within the range of the mean.

        Where the mean is flat or turns, they are symmetric in the mean itself.
        """
        mean, error = self.mean(x), np.sqrt(self.variances(x, inference))
        assert self.function.mean is not None
        coefficients, extra = np.split(self.params, [x.shape[1]])
        of_index, index = ParametricResponse(self.function.mean, extra), x @ coefficients[:, None]
        half = inference.critical(alpha) * error
        with np.errstate(divide="ignore", invalid="ignore"):
            step = (half / of_index.evaluate(index, np.ones_like(index), False))[:, None]
            lower, upper = (of_index.mean(index + sign * step) for sign in (-1, 1))
            monotone = np.isfinite(step[:, 0] + upper - lower) & (lower < mean) & (mean < upper)
        ends = np.where(monotone, [lower, upper], [mean - half, mean + half])
        return interval_frame(mean, error, *ends)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EstimatorResult(KnownLinkResult):
    """The result of a function made by `estimator`."""

    @property
    def _in_outcome_units(self) -> bool:
        return True

    def _goodness_of_fit(self) -> dict[str, float]:
        assert isinstance(self._response, UserResponse)
        return {} if self._response.function.mean is None else self._fit_of_predictions()

    @property
    def _beside_index(self) -> list[str]:
        return self._inference.estimate.names[len(self._sample.names) :]
