"""The result of `varying_coefficients`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.amounts import amounts_in
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, ExtrapolationWarning, suggestion, warn
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.resampling import Plan
from jaxsemi._models.iterative.procedure import QUICKEST, IterativeRefits
from jaxsemi._models.iterative.result import IterativeResult
from jaxsemi._models.single_index.link_curve import warn_outside
from jaxsemi._report import plots
from jaxsemi._report.bandwidth_path import WithBandwidthPath
from jaxsemi._report.result import resampling_plan
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data, Numbers
from jaxsemi._vectors import REST, unpack
from jaxsemi._widening import Widened, spare

# A band takes its width from a narrower kernel, which leaves room for the curve's bias.
_UNDERSMOOTHING = 2.0


class VaryingParams(NamedTuple):
    named: Numbers  # each column's coefficient, averaged over z
    curves: Numbers  # by node, then by curve
    nodes: Numbers


@dataclass(frozen=True)
class VaryingIndex:
    """The index for rows that end in z."""

    columns: int
    varying: tuple[int, ...]
    intercept: bool
    nodes: int
    takes_numpy: ClassVar[bool] = True

    def _named(self, params: Any) -> VaryingParams:
        return unpack(VaryingParams, params, named=self.columns, curves=REST, nodes=self.nodes)

    def curves(self, params: Any, z: Any) -> Any:
        on_host = isinstance(params, np.ndarray) and isinstance(z, np.ndarray)
        p = self._named(params)
        interp: Any = np.interp if on_host else jnp.interp
        return [interp(z, p.nodes, curve) for curve in p.curves.reshape(self.nodes, -1).T]

    def __call__(self, params: Any, x: Any) -> Any:
        curves, named = self.curves(params, x[:, -1]), self._named(params).named
        constant = x[:, :-1] @ (named * ~np.isin(np.arange(self.columns), self.varying))
        varying = [
            curve * x[:, j] for curve, j in zip(curves[self.intercept :], self.varying, strict=True)
        ]
        return constant + sum(varying + curves[: self.intercept])

    def widened(self, columns: int) -> Widened:
        return Widened.of_index(
            replace(self, columns=self.columns + spare(self.columns)), self.columns
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VaryingResult(IterativeResult, WithBandwidthPath):
    """The result of `varying_coefficients`. `params` averages each curve over z."""

    _by: str
    _curves: list[str]
    _gaps: np.ndarray
    _rule: float

    @property
    def _z(self) -> np.ndarray:
        return self._sample.x[:, -1]

    def _free_indices(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([self._response.index(x), x[:, -1]])

    def _evaluate(self, params: np.ndarray, z: np.ndarray) -> np.ndarray:
        index = self._response.index_function
        assert isinstance(index, VaryingIndex)
        return np.array(index.curves(params, z))

    def _warn_unseen(self, z: np.ndarray) -> None:
        warn_outside(
            z, self._z.min(), self._z.max(), repr(self._by), "the curves are held flat there"
        )
        if ((z[:, None] > self._gaps[:, 0]) & (z[:, None] < self._gaps[:, 1])).any():
            warn(
                f"Some values of {self._by!r} lie in a gap of the data, where curves are "
                "interpolated.",
                ExtrapolationWarning,
            )

    def _points(self, z: ArrayLike | None) -> pd.Index:
        if z is None:
            return pd.Index(self._sample.counts.central_grid(self._z, 50), name=self._by)
        points = np.ravel(np.asarray(z, float))
        if not np.isfinite(points).all():
            raise DataError(f"The values of {self._by!r} must be finite numbers.")
        self._warn_unseen(points)
        return pd.Index(points, name=self._by)

    def curve(self, z: ArrayLike | None = None) -> pd.DataFrame:
        """Every coefficient at each z. A varying intercept is centred, as its level is unknown."""
        points = self._points(z)
        varying = dict(
            zip(self._curves, self._evaluate(self._response.params, points.to_numpy()), strict=True)
        )
        names = [*(name for name in self._curves if name not in self.params), *self.params.index]
        return pd.DataFrame(
            {name: varying.get(name, self.params.get(name)) for name in names}, points
        )

    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """P(y = 1 | x, z) for each row; with `interval`, a DataFrame with its interval."""
        found = super().predict(new_data, interval=interval, alpha=alpha)
        if new_data is not None:
            self._warn_unseen(amounts_in(as_frame(new_data), self._by).dropna().to_numpy(float))
        return found

    def _resampled_at(self, bandwidth: float, scoring: bool, plan: Plan) -> Inference:
        refits = self._inference.estimate.refits
        assert isinstance(refits, IterativeRefits)
        inference = Inference.of(self._inference.sampling, refits.at(bandwidth, scoring))
        return inference.resampled(plan._replace(method=QUICKEST))

    @on_fit_device
    def bands(
        self,
        z: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        draws: int = 199,
        seed: int = 0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Each varying coefficient with its pointwise and its uniform bootstrap band.

        Rows are indexed by coefficient and z. The uniform band holds at all these z at once.
        """
        points, plan = self._points(z), resampling_plan(self._sample, draws, seed, progress)
        curves = partial(self._evaluate, z=points.to_numpy())
        narrower = self._resampled_at((self.bandwidth or 0) / _UNDERSMOOTHING, False, plan)
        bands = narrower.bands(curves, curves(self._response.params), alpha)
        tables = [band.set_axis(points) for band in bands]
        return pd.concat(tables, keys=self._curves, names=["term"])

    @on_fit_device
    def constancy_test(
        self, name: str | None = None, *, draws: int = 499, seed: int = 0, progress: bool = True
    ) -> HypothesisTest:
        """Test that a coefficient does not vary, by its variance over z against the bootstrap's.

        The test has its own bandwidth: one chosen to fit these data would favour rejection.
        """
        name = self._curves[0] if name is None and len(self._curves) == 1 else name
        if name not in self._curves:
            raise DataError(
                f"Name one of the varying coefficients. {suggestion(str(name), self._curves)}"
            )
        z = self._sample.counts.quantile(self._z, np.linspace(0.02, 0.98, 49))
        plan, which = resampling_plan(self._sample, draws, seed, progress), self._curves.index(name)
        return self._resampled_at(self._rule, True, plan).constancy_test(
            f"the coefficient of {name} is constant",
            lambda params: self._evaluate(params, z)[which],
        )

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Each curve with both bands, above the density of z. One axes for each curve."""
        axes, bands = plots.panels(len(self._curves), ax), self.bands(alpha=alpha)
        for panel, name in zip(axes, self._curves, strict=True):
            band = bands.loc[name]
            plots.curve(panel, band.index, band, "coefficient", alpha)
            for end, legend in (("uniform_lower", "uniform band"), ("uniform_upper", None)):
                panel.plot(band.index, band[end], ":", color="C0", label=legend)
            span, name_of_z = (band.index[0], band.index[-1]), f"density of {self._by}"
            plots.density_strip(panel, self._z, self._sample.counts, span, name_of_z)
            plots.label(panel, self._by, name, legend=panel is axes[0])
        return plots.returned(axes)
