"""From a request for margins, contrasts or effects to its table."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._data.changes import Changes, Scenario, chosen_variables
from jaxsemi._data.groups import Groups
from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, DataWarning, ExtrapolationWarning, quoted, warn
from jaxsemi._inference.effects import Averaging, Contrast, average_values, joint_averages
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.joint import JointEstimates
from jaxsemi._inference.response import Response
from jaxsemi._limits import check_estimates
from jaxsemi._report.checked_fit import review_averages
from jaxsemi._report.differences import row_names

METHODS = {
    "dydx": "marginal effects",
    "eyex": "elasticities",
    "dyex": "effects of proportional changes",
    "eydx": "proportional effects",
}
# Any change takes a few rows past the sample's extremes, and those few hardly move a mean.
_ALLOWED_OUTSIDE = 0.05

FreeIndices = Callable[[np.ndarray], np.ndarray | None]


class Question(NamedTuple):
    """What is averaged in each scenario."""

    contrasts: Callable[[Changes, Scenario], Iterable[Contrast]]
    size: int  # how many there are, at least
    kind: str | None  # what labels them, if they have labels
    name: str


class Outcomes(NamedTuple):
    """For a response that takes more columns than the regressors, such as a level or a limit."""

    kind: str | None  # what labels them, if a row has several
    columns: Callable[[Sample], dict[Any, np.ndarray]]  # of each, by its label


class _Label(NamedTuple):
    scenario: int
    outcome: int
    contrast: str


def effects_question(changes: Changes, variables: Any, method: str) -> Question:
    chosen, stepwise = chosen_variables(changes.sample, variables), changes.stepwise
    if method.endswith("ex"):
        if discrete := [name for name in chosen if name not in stepwise.smooth]:
            why = f"{quoted(discrete)}: a category, a 0/1 variable or a step has no elasticity"
            if variables is not None or discrete == chosen:
                raise DataError(
                    f"method={method!r} does not apply to {why}. Use method='dydx' or 'eydx'."
                )
            warn(f"The table leaves out {why}. Name the others in variables=.", DataWarning)
            chosen = [name for name in chosen if name not in discrete]
        if jumping := [s.source for s in stepwise.steps.values() if {*s.variables} & {*chosen}]:
            warn(f"The elasticities leave out the jumps of {quoted(jumping)}.", DataWarning)
    count = sum(
        1 if name in changes.continuous else len(changes.levels(name)) - 1 for name in chosen
    )

    def contrasts(own: Changes, scenario: Scenario) -> Iterator[Contrast]:
        found = own.effects(scenario, chosen, method)
        return (contrast._replace(log=method.startswith("ey")) for contrast in found)

    return Question(contrasts, max(count, 1), "variable", METHODS[method])


@dataclass(frozen=True)
class Margins:
    """A question, asked in each scenario and each group."""

    response: Response
    free_indices: FreeIndices
    changes: Changes
    inference: Inference
    question: Question
    settings: pd.DataFrame
    groups: Groups | None
    at_mean: bool
    sampled: bool | None
    outcomes: Outcomes | None = None

    def _columns(self, sample: Sample) -> dict[Any, Any]:
        return {None: None} if self.outcomes is None else self.outcomes.columns(sample)

    @property
    def count(self) -> int:
        each = self.question.size * len(self._columns(self.changes.sample))
        return len(self.settings) * self._group_count * each

    @property
    def title(self) -> str:
        name = self.question.name
        return f"{name.capitalize()} at the means" if self.at_mean else f"Average {name}"

    @property
    def errors(self) -> str:
        """How they follow from the fit's own."""
        if self.inference.resamples is not None:
            return "each computed anew on every draw"
        is_free = self.response.free_indices(self.changes.sample.x[:1]) is not None
        sampled = (is_free if self.sampled is None else self.sampled) and not self.at_mean
        noise = " and ".join(["the link"] * is_free + ["the regressors"] * sampled)
        return "delta method" + f" with the noise of {noise}" * bool(noise)

    @property
    def _group_count(self) -> int:
        return 1 if self.groups is None else len(self.groups.labels)

    def _asked(
        self, changes: Changes, groups: Groups | None, labels: list[_Label]
    ) -> Iterator[Contrast]:
        """One at a time, as each is as large as the data. `labels` grows as they come."""
        within = np.zeros(len(changes.sample.y), int) if groups is None else groups.codes
        outcomes = self._columns(changes.sample).values()
        for place in range(len(self.settings)):
            setting = {name: column.iloc[place] for name, column in self.settings.items()}
            scenario = changes.scenario(setting, within if self.at_mean else None)
            for contrast in self.question.contrasts(changes, scenario):
                for outcome, columns in enumerate(outcomes):
                    labels.append(_Label(place, outcome, contrast.label))
                    yield contrast if columns is None else contrast.beside(columns)
        if not labels:
            raise DataError("Those variables are constant, so they have no effects.")

    def _averaging(self, sample: Sample, groups: Groups | None) -> Averaging:
        return Averaging(sample.weights, groups and groups.rows, self.at_mean, self.sampled)

    def _watched(
        self, contrasts: Iterable[Contrast], how: Averaging, shares: list[float]
    ) -> Iterator[Contrast]:
        """Notes for each average what share of its rows a free link has not seen the like of."""
        if (fitted := self.free_indices(self.changes.sample.x)) is None:
            yield from contrasts
            return
        margin = 1e-9 * np.ptp(fitted, axis=0)
        low, high = fitted.min(axis=0) - margin, fitted.max(axis=0) + margin
        for contrast in contrasts:
            for (_, x, _, base, *_), mass, _ in how.averages(contrast._replace(direction=None)):
                ends = np.array([self.free_indices(end) for end in (x, base) if end is not None])
                shares.append(mass @ ((ends < low) | (ends > high)).any(axis=(0, 2)))
            yield contrast

    def _keys(
        self, places: np.ndarray, groups: np.ndarray, outcomes: np.ndarray, labels: list[str]
    ) -> pd.DataFrame:
        parts = [self.settings.iloc[places]]
        if self.groups is not None:
            clashing = {name: f"{name} (observed)" for name in [*self.settings, self.question.kind]}
            parts.append(self.groups.labels.rename(columns=clashing).iloc[groups])
        keys = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        if self.outcomes is not None and (kind := self.outcomes.kind):
            values = pd.Index(list(self._columns(self.changes.sample)))[outcomes]
            keys[f"{kind} (predicted)" if kind in keys else kind] = values
        if self.question.kind is not None:
            keys.insert(keys.shape[1], self.question.kind, labels, allow_duplicates=True)
        return keys if keys.shape[1] else pd.DataFrame({"outcome": [self.changes.sample.outcome]})

    def _without(self, labels: list[Any], sample: Sample, kept: np.ndarray) -> np.ndarray:
        """The same averages over some of the rows, where those rows have them."""
        groups = self.groups and self.groups._replace(codes=self.groups.codes[kept])
        own: list[_Label] = []
        asked = self._asked(Changes(sample), groups, own)
        values = average_values(self.response, asked, self._averaging(sample, groups))
        found = dict(zip(own, values.reshape(len(own), -1), strict=True))
        return np.hstack([found.get(k, np.full(self._group_count, np.nan)) for k in labels])

    def estimates(self) -> tuple[JointEstimates, pd.DataFrame, np.ndarray]:
        """With their labels and scenarios. They go by scenario, group, outcome and contrast."""
        check_estimates(self.count, "This call")
        sample, groups = self.changes.sample, self._group_count
        labels: list[_Label] = []
        shares: list[float] = []
        how = self._averaging(sample, self.groups)
        contrasts = self._watched(self._asked(self.changes, self.groups, labels), how, shares)
        joint = joint_averages(self.response, contrasts, how, self.inference, self.count)
        places, outcomes, names = (np.repeat(part, groups) for part in zip(*labels, strict=True))
        members = np.tile(np.arange(groups), len(labels))
        keys = self._keys(places, members, outcomes, names.tolist())
        _warn_outside(np.array(shares), keys)
        what = "effect of" if self.question.kind == "variable" else "estimate for"
        described = [f"{what} {name!r}" for name in row_names(keys)]
        review_averages(sample, joint, described, partial(self._without, labels))
        order = np.lexsort((outcomes, members, places))
        return joint.reordered(order), keys.iloc[order].reset_index(drop=True), places[order]


def _warn_outside(shares: np.ndarray, keys: pd.DataFrame) -> None:
    if count := int((shares > _ALLOWED_OUTSIDE).sum()):
        worst = int(shares.argmax())
        more = f" So do over {_ALLOWED_OUTSIDE:.0%} in {count - 1:,} more of the estimates."
        warn(
            f"For {row_names(keys.iloc[[worst]])[0]!r}, {shares[worst]:.1%} of the rows have an "
            f"index outside the fitted range.{more * (count > 1)} The data do not show the link "
            "there, so the estimate is an extrapolation, which its interval does not allow for. "
            "Ask for values nearer to those observed.",
            ExtrapolationWarning,
        )
