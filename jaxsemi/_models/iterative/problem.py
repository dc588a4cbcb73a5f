"""An iterative fit on the host: its coordinates, its solutions and its refits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import Sample
from jaxsemi._data.whiten import whiten, whiten_with_intercept
from jaxsemi._errors import ConvergenceWarning, DataError, warn
from jaxsemi._inference.estimate import BandwidthPath, along_path
from jaxsemi._inference.resampling import Resampler
from jaxsemi._models.iterative import programs
from jaxsemi._models.iterative.error_law import Between
from jaxsemi._models.iterative.local import Curves, LocalRows
from jaxsemi._runtime import bucket, fetch, is_widened, pad, put_rows
from jaxsemi._solve.driver import Solution, Status
from jaxsemi._widening import Idle, spare

# A cycle this narrow, in units of 1 / sqrt(n), is about a tenth of a standard error.
_NEGLIGIBLE_CYCLE = 0.3
_ROUGH = 40  # times the tolerance: about a tenth of a standard error
_SCORING = ("scoring", "probit")
_FEWEST_FOR_ONE_STEP = 1000
_STEPS_OF_A_DRAW = 30  # most settle in under ten, and a batch waits for its slowest


@dataclass(frozen=True)
class CurveLayout:
    """Which columns vary with z, and how whitened coordinates map back to them."""

    columns: int
    varying: list[int]
    constant: list[int]  # the normalising term first
    intercept: bool  # whether one varies too, ahead of the other curves
    varying_basis: np.ndarray
    constant_basis: np.ndarray
    nodes: np.ndarray
    mass: np.ndarray  # the sample's share at each node
    lead_varies: bool = False  # as the last curve, and then it has no constant coefficient

    def lead(self, state: programs.State) -> np.ndarray:
        """The normalising term's coefficient at each node."""
        curves, constants = state.coefficients
        if self.lead_varies:
            return curves @ self.varying_basis[-1]
        return (constants @ self.constant_basis[0])[..., None] * np.ones(len(self.nodes))

    def params(self, state: programs.State) -> np.ndarray:
        """Each column's coefficient, averaged over z; then the curves; then the nodes."""
        constants, lead = state.coefficients.constants @ self.constant_basis.T, self.lead(state)
        scale = np.abs(lead @ self.mass)[..., None] if self.lead_varies else abs(constants[..., :1])
        curves = state.coefficients.curves @ self.varying_basis.T / np.abs(lead)[..., None]
        if self.lead_varies:
            curves = curves[..., :-1]
            constants = np.concatenate([(lead @ self.mass)[..., None], constants], axis=-1)
        means = np.einsum("m,...mp->...p", self.mass, curves)
        # The level of a varying intercept is not identified.
        curves[..., : self.intercept] -= means[..., None, : self.intercept]
        named = np.empty((*scale.shape[:-1], self.columns))
        named[..., self.constant] = constants / scale
        named[..., self.varying] = means[..., self.intercept :]
        if not curves.shape[-1]:
            return named
        nodes = np.broadcast_to(self.nodes, curves.shape[:-1])
        return np.concatenate([named, curves.reshape(*scale.shape[:-1], -1), nodes], axis=-1)

    def state(self, coefficients: np.ndarray) -> programs.State:
        """The state in which no coefficient varies."""
        moved = int(self.lead_varies)
        curves = coefficients[self.varying + self.constant[:moved]]
        level = np.linalg.solve(self.varying_basis, np.pad(curves, (int(self.intercept), 0)))
        constants = np.linalg.solve(self.constant_basis, coefficients[self.constant[moved:]])
        scale = np.linalg.norm(level) if self.lead_varies else abs(constants[0])
        return programs.State(
            Curves(np.tile(level / scale, (len(self.nodes), 1)), constants / scale),
            np.zeros(()),
        )


class Solved(NamedTuple):
    solution: Solution
    bandwidth: float


@dataclass(frozen=True)
class IterativeProblem:
    variant: programs.Variant
    layout: CurveLayout
    rows: LocalRows  # on the host, unpadded
    settings: programs.Settings
    size: float  # the number of independent rows

    @cached_property
    def _idle(self) -> Curves:
        """Among the curves, ahead of a normalising one, and after the constants."""
        curves, constants = self.rows.varying.shape[1], self.rows.constant.shape[1]
        if not is_widened(self.rows.y):
            return Curves(Idle(), Idle())
        step = 4 if curves else 8  # the work on curves grows as the square of their number
        ahead, after = spare(curves, step), spare(constants + 1, step)  # the fits add a constant
        return Curves(Idle.at((0, ahead)), Idle.at((constants, after)))

    @property
    def _settings(self) -> programs.Settings:
        if (bases := self.settings.bases) is None:
            return self.settings
        return self.settings._replace(bases=Curves(*map(Idle.added_to_both, self._idle, bases)))

    def _placed(self) -> LocalRows:
        varying, constant = map(Idle.added, self._idle, self.rows[:2])
        rows = self.rows._replace(varying=varying, constant=constant)
        return jax.tree.map(put_rows, rows)._replace(nodes=self.rows.nodes)

    def _wide(self, state: programs.State | None) -> programs.State | None:
        return state and state._replace(
            coefficients=Curves(*map(Idle.added, self._idle, state.coefficients))
        )

    def _narrow(self, state: programs.State) -> programs.State:
        return state._replace(
            coefficients=Curves(*map(Idle.dropped, self._idle, state.coefficients))
        )

    def _fetched(self, found: Solution) -> Solution:
        found = fetch(found)
        return found._replace(params=self._narrow(found.params))

    @cached_property
    def _cells(self) -> int:
        return max(len(self.rows.y), 1024) * max(1, self.rows.varying.shape[1] ** 2 // 4)

    def settled(self, found: Solution) -> Any:
        narrow = found.value * np.sqrt(self.size) < _NEGLIGIBLE_CYCLE
        return (found.status == Status.CONVERGED) | (found.status == Status.CYCLE) & narrow

    def solve(self, bandwidth: float, start: programs.State | None = None) -> Solved:
        rows, widths = self._placed(), np.array([bandwidth])
        found = programs.solve(self.variant, rows, self._settings, self._wide(start), widths)[0]
        return Solved(jax.tree.map(lambda leaf: leaf[0], self._fetched(found)), bandwidth)

    def path(self, bandwidths: np.ndarray, progress: bool, rough: bool = False) -> BandwidthPath:
        """The parameters, the cross-validation loss, and whether it settled, at each bandwidth."""
        rows = self._placed()
        settings, cells = self._settings, max(self._cells, 2**12)
        if rough:  # one at a time, as narrow bandwidths take several times the steps of wide ones
            settings, cells = settings._replace(tolerance=_ROUGH * settings.tolerance), 2**30

        def solve(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found, losses = fetch(programs.solve(self.variant, rows, settings, None, batch))
            params, mass = self.layout.params(self._narrow(found.params)), self.rows.weights.sum()
            return params, losses / mass, self.settled(found)

        return along_path(solve, bandwidths, cells, progress)

    def resampler(self, solved: Solved) -> Resampler:
        rows, settings = self._placed(), self._settings
        # The paper's curves depend on how long the iteration ran, so each draw runs it afresh.
        afresh = self.variant.method in programs.PUBLISHED and bool(self.rows.varying.shape[1])
        start = None if afresh else self._wide(solved.solution.params)
        if self.variant.method == "imputed":
            steps = min(int(settings.max_steps), _STEPS_OF_A_DRAW)
            settings = settings._replace(tolerance=100 * settings.tolerance, max_steps=steps)
        elif not (afresh or self.variant.exact):
            settings = settings._replace(tolerance=5 * settings.tolerance)

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            multipliers = pad(multipliers, bucket(multipliers.shape[1]), axis=1)
            found = self._fetched(
                programs.refit(self.variant, rows, settings, start, solved.bandwidth, multipliers)
            )
            # An iteration that is still circling a solution has located it well enough for a draw.
            circling = found.gradient_norm * np.sqrt(self.size) < 10 * _NEGLIGIBLE_CYCLE
            finite = found.status != Status.NOT_FINITE
            return self.layout.params(found.params), finite & (circling | afresh)

        return Resampler(refit, self._cells)

    def allows_one_step(self, solved: Solved) -> bool:
        """Whether resampled fits are near enough to the solution for one step to reach them."""
        many = self.size >= _FEWEST_FOR_ONE_STEP
        return many and self.variant.method in _SCORING and bool(self.settled(solved.solution))

    def one_step_resampler(self, solved: Solved) -> Resampler:
        fixed = (
            self._placed(),
            self.settings.kappa,
            self._wide(solved.solution.params),
            solved.bandwidth,
        )

        def refit(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            padded = pad(multipliers, bucket(multipliers.shape[1]), axis=1)
            states = fetch(programs.one_step(self.variant, *fixed, padded))
            return self.layout.params(self._narrow(states)), np.ones(len(multipliers), bool)

        # The draws share all their work but for one column each.
        return Resampler(refit, len(self.rows.y) * max(1, self.rows.varying.shape[1] // 2) // 8)

    def report(self, found: Solution) -> tuple[bool, str]:
        """Whether the iteration settled, and in words how it stopped."""
        status = Status(int(found.status))
        settled = bool(self.settled(found))
        steps = int(found.steps)
        if status is Status.NOT_FINITE or not np.isfinite(self.layout.params(found.params)).all():
            raise DataError(
                "The iteration diverged. Use a larger bandwidth, or fewer varying terms."
            )
        moved, unit = ("curves", "") if self.settings.bases else ("index", " deviations")
        how = {
            Status.CONVERGED: f"at a fixed point, after {steps} steps",
            Status.CYCLE: f"in a {'negligible' if settled else 'wide'} cycle after {steps} "
            "steps; its mean is reported",
            Status.MAX_STEPS: f"at the limit of {steps} steps, the last of which moved the "
            f"{moved} by {found.gradient_norm:.1e}{unit}",
        }[status]
        if not settled:
            remedy = "Raise max_steps" if status is Status.MAX_STEPS else "Use a simpler model"
            warn(f"The iteration did not converge: it stopped {how}. {remedy}.", ConvergenceWarning)
        return settled, how

    def with_scoring(self) -> "IterativeProblem":
        """The same model under a method that has a likelihood, for choices and tests."""
        if self.variant.method not in programs.PUBLISHED:
            return self
        method = "probit" if self.layout.lead_varies else "scoring"
        variant = self.variant._replace(method=method, exact=False)
        return replace(
            self, variant=variant, settings=default_settings(variant, self.size, None, None)
        )


def published_settings(
    layout: CurveLayout, rows: float, kappa: float | None, max_steps: int | None
) -> programs.Settings:
    """Tanaka and Hoshino stop once the curves move by under 1 / 2n on average, or at 100 steps."""
    bases = Curves(layout.varying_basis, layout.constant_basis)
    return programs.Settings(1e-3 if kappa is None else kappa, 0.5 / rows, max_steps or 100, bases)


def default_settings(
    variant: programs.Variant, rows: float, kappa: float | None, max_steps: int | None
) -> programs.Settings:
    if variant.method == "imputed":
        return programs.Settings(
            1e-3 if kappa is None else kappa, 1e-3 / np.sqrt(rows), max_steps or 2000
        )
    if variant.method != "paper":
        return programs.Settings(
            0.02 if kappa is None else kappa, 0.005 / np.sqrt(rows), max_steps or 200
        )
    # Sorting makes the map jump by about 1 / n, so no tighter tolerance could be met.
    tolerance = 0.5 / rows if variant.exact else 3e-4 / np.sqrt(rows)
    return programs.Settings(1e-3 if kappa is None else kappa, tolerance, max_steps or 2000)


def arrange(
    sample: Sample,
    near: np.ndarray,
    pivot: int,
    varying: list[int],
    intercept: bool,
    nodes: np.ndarray | None = None,
    lead_varies: bool = False,
) -> tuple[CurveLayout, LocalRows]:
    """With `nodes`, the last column of the sample is z, and no regressor."""
    x, sampling, weights = sample.x, sample.sampling, sample.weights
    names, z = (sample.names, np.zeros(len(x))) if nodes is None else (sample.names[:-1], x[:, -1])
    nodes = np.arange(2.0) if nodes is None else nodes
    others = [j for j in range(len(names)) if j != pivot and j not in varying]
    lead, rest = (
        whiten(x[:, part], sampling, [names[j] for j in part]) for part in ([pivot], others)
    )
    constant_basis = np.diag(np.append(lead.transform, np.zeros(len(others))))
    constant_basis[1:, 1:] = rest.transform
    moved = int(lead_varies)
    curved = varying + [pivot] * moved
    columns = np.column_stack([np.ones((len(x), int(intercept))), x[:, curved]])
    curves = whiten_with_intercept(
        columns, sampling, [INTERCEPT] * intercept + [names[j] for j in curved]
    )
    left = np.clip(np.searchsorted(nodes, z, "right") - 1, 0, len(nodes) - 2)
    place = Between(left.astype(np.int32), (z - nodes[left]) / (nodes[left + 1] - nodes[left]))
    mass = np.bincount(left, weights * (1 - place.share), len(nodes))
    mass += np.bincount(left + 1, weights * place.share, len(nodes))
    layout = CurveLayout(
        columns=len(names), varying=varying, constant=[pivot, *others], intercept=intercept,
        varying_basis=curves.basis, constant_basis=constant_basis[moved:, moved:], nodes=nodes,
        mass=mass / mass.sum(), lead_varies=lead_varies,
    )  # fmt: skip
    return layout, LocalRows(
        varying=curves.z, constant=np.column_stack([lead.z, rest.z])[:, moved:], y=sample.y,
        weights=weights, per_copy=sampling.per_copy(np.ones(len(x))), near=near, place=place,
        nodes=nodes,
    )  # fmt: skip
