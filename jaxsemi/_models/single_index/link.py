"""The errors of an estimated link, and of the predictions and effects that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxsemi._compile import followed_by
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Linearized, ParametricResponse, Response
from jaxsemi._models.single_index import link_programs as programs
from jaxsemi._models.single_index.binned_rows import BinnedRows, SmoothedRows
from jaxsemi._models.single_index.link_curve import LinearIndex, LinkCurve
from jaxsemi._models.single_index.monotone import MonotoneCurve
from jaxsemi._runtime import fetch, is_widened, pad, put_rows
from jaxsemi._smoothing.bandwidth import AVERAGING, DEBIASED, WIDTHS
from jaxsemi._smoothing.local import DEFAULT_RIDGE, GUIDED_BY_LOGIT, LOGIT_INFORMATION
from jaxsemi._widening import Widened

_KNOTS = 33
_NODES_PER_BANDWIDTH = 32  # binning then widens the kernel by less than 0.01%
_BLOCK = 2**15  # targets at a time on binned rows, so that groups of every size share a program
_LOWEST_END = 1e-300  # of a probability's interval: above zero, and below any thin tail
# A guided fit's bandwidth is wide, as suits its coefficients; a bend in the link needs less.
_POINTWISE = 0.8


def _debiased(fits: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(share * fit for share, fit in zip(DEBIASED, fits, strict=True)))


@dataclass(frozen=True)
class KernelLink(LinkCurve, Response):
    @property
    def is_probability(self) -> bool:
        return self.binary

    def free_indices(self, x: np.ndarray) -> np.ndarray:
        return self.index(x)[:, None]

    def oversmoothed(self, factor: float) -> Self | None:
        return replace(self, bandwidth=factor * self.bandwidth) if self._binned is None else None

    def _debiased_at(self, targets: np.ndarray, narrow: float, log: bool) -> np.ndarray:
        """Each fit's logarithm is taken first, as the debiased fit need not be positive."""
        fits = [self._raw(targets, narrow * widen) for widen in WIDTHS]
        return _debiased([*map(np.log, fits)] if log else fits)

    def _monotone(self, narrow: float, log: bool) -> MonotoneCurve:
        def link(nodes: np.ndarray) -> np.ndarray:
            found = self._debiased_at(nodes, narrow, log)
            known = np.isfinite(found)  # a logarithm may fail beyond the rows, and is then flat
            return np.interp(nodes, nodes[known], found[known]) if known.any() else 0 * nodes

        return MonotoneCurve.nearest(link, self.fitted_index, self.sample)

    @property
    def _narrow(self) -> float:
        """The bandwidth of pointwise intervals, over the fit's."""
        return _POINTWISE if self._guided else 1.0

    def _unit(self, fits: np.ndarray) -> np.ndarray:
        """The link's change per unit of the scale on which its intervals are symmetric."""
        chances = self._bounded(fits)
        return chances * (1 - chances) if self.kind == GUIDED_BY_LOGIT else np.ones(len(fits))

    def _variances(self, targets: np.ndarray, inference: Inference) -> np.ndarray:
        """Of the debiased link, from each row's influence; interpolated for many targets."""
        knots, counts = np.unique(targets), Counts(len(targets))
        if len(knots) > 2 * _KNOTS:
            spaced = np.quantile(targets, np.linspace(0, 1, _KNOTS))
            knots = np.union1d(spaced, counts.central_grid(targets, _KNOTS, 0.002))
        smoother, data = self._prepare(knots, self._narrow)

        def variance(knot: np.ndarray, fallback: np.ndarray) -> float:
            own = (data._replace(bandwidth=w * data.bandwidth, fallback=fallback) for w in WIDTHS)
            parts = [np.asarray(programs.influence_at(smoother, rows, knot)) for rows in own]
            return inference.variance(_debiased(parts)[: len(self.sample.y)])

        variances = map(variance, knots[:, None], np.asarray(data.fallback)[:, None])
        return np.interp(targets, knots, list(variances) / self._unit(self._raw(knots)) ** 2)

    def _neighbours(self, targets: np.ndarray) -> np.ndarray:
        order, copies = np.argsort(self.fitted_index), self.sample.sampling.copies
        below = np.cumsum(np.append(0, np.ones(len(order)) if copies is None else copies[order]))
        reach = np.outer([-1.25, 1.25], self.bandwidth) + targets
        return np.diff(below[np.searchsorted(self.fitted_index[order], reach)], axis=0)[0]

    def _few_neighbours_variance(self, count: np.ndarray) -> np.ndarray:
        """What a handful of agreeing neighbours would hide: one residual of typical size."""
        if self.binary:
            return 1 / (count + 2.0) ** 2
        residuals = self.sample.y - self._raw(self.fitted_index)
        return self.sample.counts.mean(residuals**2) * (2 / (count + 1.0)) ** 2

    def _center(self, targets: np.ndarray) -> np.ndarray:
        """The debiased link, on the scale on which its intervals are symmetric."""
        fits = [self._raw(targets, self._narrow * widen) for widen in WIDTHS]
        if self.kind == GUIDED_BY_LOGIT:
            return _debiased([logit(self._bounded(fit)) for fit in fits])
        return self._bounded(_debiased(fits))

    def redrawn(self, values: np.ndarray, factors: np.ndarray) -> Self:
        """The kernel keeps its width in deviations of the index, whose units a draw changes."""
        sample = replace(self.sample, sampling=self.sample.sampling.redrawn(factors))
        drawn, spread = replace(self, sample=sample, params=values), self.sample.counts.spread
        stretch = spread(drawn.fitted_index) / spread(self.fitted_index)
        return replace(drawn, bandwidth=stretch * self.bandwidth)

    def _resampled_band(
        self, targets: np.ndarray, x: np.ndarray | None, inference: Inference, alpha: float
    ) -> pd.DataFrame:
        """At the rows `x` or, without them, along the index as it was fitted."""

        def drawn(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
            link = self.redrawn(self.params if x is None else values, factors)
            at = targets if x is None else link.index(x)
            return np.array([link._bounded(link._raw(at)), link._center(at)])

        plain, of_center = inference.drawn_variances(drawn)
        plain = plain / self._unit(self._raw(targets)) ** 2
        error = self._band(targets, inference, alpha, plain)["std_error"]
        return self._band(targets, inference, alpha, of_center).assign(std_error=error)

    def band(self, targets: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        if inference.resamples is not None:
            return self._resampled_band(targets, None, inference, alpha)
        return self._band(targets, inference, alpha, self._variances(targets, inference))

    def _band(
        self,
        targets: np.ndarray,
        inference: Inference,
        alpha: float,
        variance: np.ndarray,
        more_variance: np.ndarray | float = 0.0,
    ) -> pd.DataFrame:
        """The link, in an interval about the debiased link that is widened to hold it."""
        value, free = self.at(targets), self._raw(targets)
        center, count = self._center(targets), self._neighbours(targets)
        unit, hidden = self._unit(free), self._few_neighbours_variance(count)
        if self.kind == GUIDED_BY_LOGIT:
            # Where few rows speak, the log-odds are as unsure as the guide's weight says.
            least = 1 / (count * unit + LOGIT_INFORMATION * min(self.ridge, DEFAULT_RIDGE))
            variance = np.maximum(variance, least) + more_variance / unit**2
            table = inference.table(center, variance, alpha)
            # In a tail the log-odds are the guide's, and a few outcomes cannot vouch for them.
            plain = inference.table(expit(center), variance * unit**2 + hidden, alpha)
            lower = np.minimum(expit(table["lower"]), plain["lower"])
            upper = np.maximum(expit(table["upper"]), plain["upper"])
        else:
            variance = variance + hidden + more_variance
            table = inference.table(center, variance, alpha)
            lower, upper = table["lower"], table["upper"]
        lower = np.min([lower, free, value], axis=0)
        return table.assign(
            estimate=value,
            std_error=table["std_error"] * unit,
            lower=np.maximum(lower, _LOWEST_END) if self.binary else lower,
            upper=self._bounded(np.max([upper, free, value], axis=0)),
        )

    def _by_draws(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        return self._resampled_band(self.index(x), x, inference, alpha)

    def _by_formula(self, x: np.ndarray, inference: Inference, alpha: float) -> pd.DataFrame:
        targets = self.index(x)
        smoother, data = self._prepare(targets)
        form, params, columns = Widened(self.index_function)
        if is_widened(self.sample.y):
            form, params, columns = Widened.of(form, x.shape[1])
        train, rows = (put_rows(columns.added(part), "edge") for part in (self.sample.x, x))
        of_link = partial(self._variances, targets, inference)
        with followed_by(of_link, partial(self._raw, targets)):
            at = train, params.added(self.params), rows
            jacobian = params.dropped(fetch(programs.jacobian(smoother, form, data, *at)))
        # To first order the link's noise is uncorrelated with the coefficients'.
        variances = of_link(), inference.variances(jacobian[: len(x)])
        return self._band(targets, inference, alpha, *variances)

    def _of_index(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray
    ) -> Linearized:
        """`linearize`, for the index itself."""
        if not isinstance(self.index_function, LinearIndex):
            return ParametricResponse(self.index_function, self.params).linearize(
                x, direction, mass
            )
        rows = x if direction is None else direction
        return Linearized(rows @ self.params, mass @ rows)

    def evaluate(
        self, x: np.ndarray, direction: np.ndarray | None, averaged: bool, log: bool = False
    ) -> np.ndarray:
        narrow = AVERAGING if averaged else 1.0
        link: Any = partial(self._debiased_at, narrow=narrow, log=log)
        link = self._monotone(narrow, log) if self.monotone else link
        targets, rows = np.unique(self.index(x), return_inverse=True)
        if direction is None:
            return link(targets)[rows]
        step = 1e-4 * self.bandwidth
        above, below = link(np.append(targets + step, targets - step)).reshape(2, -1)
        speeds = self._of_index(x, direction, np.zeros(len(x))).rows
        return (above - below)[rows] / (2 * step) * speeds

    @cached_property
    def _binned(self) -> BinnedRows | None:
        """On many rows, each group's average would otherwise take a pass over them all."""
        if is_widened(self.sample.y):
            return None
        return BinnedRows.of(self._rows, AVERAGING * self.bandwidth / _NODES_PER_BANDWIDTH)

    def _pulled_back(
        self, rows: SmoothedRows, narrow: float, level: float, log: bool, at: np.ndarray
    ) -> tuple[np.ndarray, programs.LinkInputs]:
        """The debiased link, and its sum's derivatives. `at` holds targets, speeds and masses."""
        (targets, speeds, mass), count = at, len(rows.y)
        smoother, data = self._prepare(targets, narrow, rows)
        fixed = put_rows(targets, "edge"), put_rows(speeds), level, log, put_rows(mass)
        wider = (data._replace(bandwidth=widen * data.bandwidth) for widen in WIDTHS)
        found = [fetch(programs.linearize(smoother, own, *fixed)) for own in wider]
        values, by = jax.tree.map(lambda *each: _debiased(each), *found)
        # The padding repeats the last row.
        fitted = np.append(by.fitted[: count - 1], by.fitted[count - 1 :].sum())
        return values, by._replace(fitted=fitted, weights=by.weights[:count])

    def _through_link(
        self, narrow: float, level: float, log: bool, at: np.ndarray
    ) -> tuple[np.ndarray, programs.LinkInputs]:
        if self._binned is None:
            return self._pulled_back(self._rows, narrow, level, log, at)
        (rows, shares), size = self._binned, _BLOCK if at.shape[1] > 1 else 1
        padded = pad(at, at.shape[1] + -at.shape[1] % size, "edge", axis=1)
        padded[2, at.shape[1] :] = 0
        blocks = np.hsplit(padded, padded.shape[1] // size)
        values, by = zip(
            *(self._pulled_back(rows, narrow, level, log, block) for block in blocks), strict=True
        )
        fitted, weights, targets, speeds = zip(*by, strict=True)
        fitted = shares @ (sum(fitted) / rows.weights) * self.sample.weights
        moved = np.hstack(targets), np.hstack(speeds)
        return np.hstack(values), programs.LinkInputs(fitted, shares @ sum(weights), *moved)

    def linearize(
        self, x: np.ndarray, direction: np.ndarray | None, mass: np.ndarray, log: bool = False
    ) -> Linearized:
        targets, narrow = self.index(x), AVERAGING if len(x) > 1 else 1.0
        speeds = 0 * targets if direction is None else self._of_index(x, direction, mass).rows
        at = np.array([targets, speeds, mass])
        values, by = self._through_link(narrow, float(direction is None), log, at)
        gradient = self._of_index(self.sample.x, None, by.fitted).gradient
        gradient = gradient + self._of_index(x, None, by.targets[: len(x)]).gradient
        if direction is not None:
            gradient += self._of_index(x, direction, by.speeds[: len(x)]).gradient
        if self.monotone and np.isfinite(values).all():
            curve = self._monotone(narrow, log)  # its errors are the free link's, and no smaller
            values = curve(targets) if direction is None else curve.slope(targets) * speeds
        return Linearized(values[: len(x)], gradient, by.weights * self.sample.weights)
