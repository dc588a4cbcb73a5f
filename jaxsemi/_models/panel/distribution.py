"""A distribution estimated by the panel sieve."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsemi._errors import DataError, require_choice
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._report.result import Storable
from jaxsemi._settings import on_fit_device
from jaxsemi.pure._panel.sieve import PanelModel

MOMENTS = ("mean", "sd", "skewness", "excess kurtosis")


@dataclass(frozen=True)
class Feature:
    """A density's "cdf" or "pdf" at x, or its "summary" number x: a moment, then the support."""

    model: PanelModel
    which: int
    kind: str

    def __call__(self, params: Array, x: Array) -> Array:
        sieve, degree = self.model.sieves(params)[self.which], self.model.degree
        if self.kind == "summary":
            ends = (sieve.density.low[None], sieve.high[None])
            return jnp.concatenate([sieve.density.moments(degree), *ends])[x[:, 0].astype(int)]
        return getattr(sieve.density, self.kind)(x[:, 0], degree)


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Storable):
    """In the units of the index, with the methods of a frozen `scipy.stats` distribution."""

    _model: PanelModel
    _which: int
    _inference: Inference

    def _response(self, kind: str, params: np.ndarray | None = None) -> ParametricResponse:
        return ParametricResponse(
            Feature(self._model, self._which, kind),
            self._inference.estimate.values if params is None else params,
        )

    @on_fit_device
    def _at(self, kind: str, x: Any) -> Any:
        points = np.asarray(x, float)
        if not points.size:
            return points
        values = self._response(kind).mean(
            np.nan_to_num(points.reshape(-1, 1), posinf=1e300, neginf=-1e300)
        )
        return np.where(np.isnan(points), np.nan, values.reshape(points.shape))[()]

    def cdf(self, x: Any) -> Any:
        return self._at("cdf", x)

    def pdf(self, x: Any) -> Any:
        return self._at("pdf", x)

    def ppf(self, q: Any) -> Any:
        shares = np.asarray(q, float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise DataError("q must lie between 0 and 1.")
        start, end = self.support()
        low, high = np.full(shares.shape, start), np.full(shares.shape, end)
        for _ in range(48):
            below = self.cdf(middle := (low + high) / 2) < shares
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(shares == 1, end, low)[()]

    def mean(self) -> float:
        return float(self._at("summary", 0))

    def std(self) -> float:
        return float(self._at("summary", 1))

    def var(self) -> float:
        return self.std() ** 2

    def median(self) -> float:
        return float(self.ppf(0.5))

    def support(self) -> tuple[float, float]:
        low, high = self._at("summary", [4, 5])
        return float(low), float(high)

    @on_fit_device
    def _estimates(self, kind: str, x: np.ndarray, alpha: float) -> pd.DataFrame:
        def values(params: np.ndarray) -> np.ndarray:
            return self._response(kind, params).mean(x[:, None])

        variances = self._response(kind).variances(x[:, None], self._inference)
        return self._inference.function_table(values, variances, alpha)

    def moments(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, sd, skewness and excess kurtosis, with intervals."""
        table = self._estimates("summary", np.arange(4.0), alpha).set_axis(MOMENTS)
        if self._which == 0 and self._inference.estimate.boundary is not None:
            table.loc["sd", ["std_error", "lower", "upper"]] = np.nan
        return table

    def band(self, x: Any = None, *, kind: str = "cdf", alpha: float = 0.05) -> pd.DataFrame:
        """The "cdf" or "pdf" with a pointwise band: by the bootstrap if the fit was resampled."""
        require_choice("kind", kind, ("cdf", "pdf"))
        points = np.linspace(*self.support(), 101) if x is None else np.ravel(np.asarray(x, float))
        table = self._estimates(kind, points, alpha).set_axis(pd.Index(points, name="x"))
        table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1 if kind == "cdf" else None)
        return table

    def __repr__(self) -> str:
        return f"Distribution(mean={self.mean():.4g}, std={self.std():.4g})"
