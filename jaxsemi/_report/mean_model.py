"""Predictions, margins and marginal effects, for every model of E[y | x]."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsemi._data.changes import Changes, Scenario
from jaxsemi._data.groups import read_groups
from jaxsemi._data.sample import Sample
from jaxsemi._data.scenarios import grid_along, read_changes, read_settings
from jaxsemi._errors import (
    DataError,
    recorded_warnings,
    require_choice,
    require_flag,
    require_share,
    warn_unused,
)
from jaxsemi._inference.effects import Contrast
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import Response
from jaxsemi._limits import MAX_ESTIMATES
from jaxsemi._report import plots
from jaxsemi._report.differences import linear_combinations
from jaxsemi._report.estimate_table import labelled, recorded
from jaxsemi._report.fit_statistics import goodness_of_fit
from jaxsemi._report.margins import METHODS, Margins, Outcomes, Question, effects_question
from jaxsemi._report.result import Result
from jaxsemi._report.rows import for_rows
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data


def predictions(
    response: Response,
    sample: Sample,
    inference: Inference,
    new_data: Data | None,
    interval: bool,
    alpha: float,
) -> Any:
    if interval:
        return for_rows(sample, new_data, lambda x: response.table(x, inference, alpha))
    warn_unused(["alpha"] * (alpha != 0.05), "without interval=True")
    found = for_rows(sample, new_data, lambda x: pd.DataFrame(response.mean(x)))
    return found[0].rename(sample.outcome)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MeanModel(Result):
    """A fitted model of E[y | x]."""

    _response: Response

    @property
    def _explained(self) -> tuple[Sample, Inference]:
        """The rows and variables that the response takes, if a model has several equations."""
        return self._sample, self._inference

    @property
    def _outcomes(self) -> Outcomes | None:
        return None

    @property
    def _predicted(self) -> str:
        return plots.mean_label(self._explained[0])

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """E[y | x] for each row as a Series; with `interval`, a DataFrame with its interval."""
        return predictions(self._response, *self._explained, new_data, interval, alpha)

    def _fit_of_predictions(self) -> dict[str, float]:
        sample, response = self._sample, self._response
        sample.require_all_rows("A statistic of fit")
        return goodness_of_fit(sample, response.mean(sample.x), response.is_probability)

    def _free_indices(self, x: np.ndarray) -> np.ndarray | None:
        return self._response.free_indices(x)

    def _prediction(self, changes: Changes, scenario: Scenario) -> Contrast:
        return changes.prediction(scenario)

    def _require_effects(self, method: str) -> None:
        require_choice("method", method, METHODS)

    def _changes(self) -> Changes:
        sample = self._explained[0]
        sample.require_all_rows("An average over the rows")
        return Changes(sample)

    def _asked(
        self,
        changes: Changes,
        question: Question,
        at: Any,
        by: Any,
        others: str,
        regressors: str | None,
        cross: bool = True,
    ) -> Margins:
        require_choice("others", others, ("observed", "mean"))
        if regressors is not None:
            require_choice("regressors", regressors, ("fixed", "sampled"))
        # An average effect over all the rows hardly depends on which were sampled; the rest do.
        elif by is not None or question.kind != "variable":
            regressors = None if self._free_indices(changes.sample.x[:1]) is None else "sampled"
        return Margins(
            self._response,
            self._free_indices,
            changes,
            self._explained[1],
            question,
            read_settings(changes.sample, at, cross),
            None if by is None else read_groups(self._sample, by),
            at_mean=others == "mean" or isinstance(at, str),
            sampled=None if regressors is None else regressors == "sampled",
            outcomes=self._outcomes,
        )

    def _answer(
        self, asked: Margins, hypothesis: Any, alpha: float, numbered: bool = False
    ) -> pd.DataFrame:
        """`numbered` labels each scenario as its row of `at` is labelled, and not by its values."""
        require_share("alpha", alpha)
        with recorded_warnings() as notes:
            joint, keys, places = asked.estimates()
        title = asked.title
        if hypothesis is not None:
            matrix, keys = linear_combinations(hypothesis, keys)
            kind = "Differences in" if isinstance(hypothesis, str) else "Combinations of"
            joint, title = joint.combined(matrix), f"{kind} {title[0].lower()}{title[1:]}"
        elif asked.question.kind is None and self._response.is_probability:
            # Removing a kernel's bias may take a probability just past zero or one.
            joint = joint._replace(values=joint.values.clip(0, 1))
        table = joint.table(asked.inference, alpha)
        if hypothesis is None and asked.question.kind is None and self._response.is_probability:
            table[["lower", "upper"]] = table[["lower", "upper"]].clip(0, 1)
        table = labelled(table, keys.iloc[:, asked.settings.shape[1] :] if numbered else keys)
        if numbered and len(asked.settings) > 1:
            parts = [table[places == place] for place in range(len(asked.settings))]
            table = pd.concat(parts, keys=list(asked.settings.index), names=["at"])
        source = self._source(title, alpha, asked.errors)
        return recorded(table, source._replace(notes=source.notes + notes), joint, self._inference)

    @on_fit_device
    def margins(
        self,
        at: Data | str | None = None,
        *,
        by: Any = None,
        others: str = "observed",
        hypothesis: Any = None,
        regressors: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average predictions, with some variables set in every row. Rows are labelled by value.

        `wald_test(table)` tests the table's rows jointly, and `cov_params(table)` gives their
        covariance.

        Args:
            at: A dict of values, or of lists that are crossed into a grid. A DataFrame gives one
                scenario for each of its rows. "mean" is short for others="mean".
            by: Average within the groups of a column, in the model or not, or of several. Values
                for each row may stand for a name.
            others: Variables that `at` leaves out stay as "observed", or are put at their "mean",
                within each group. Categories and 0/1 variables are then at their shares.
            hypothesis: Report differences of the rows, each a later less an earlier one:
                "pairwise", "reference" or "sequential". Add "| name" to compare only rows that
                share that label. Each row of a matrix gives a combination of the estimates.
            regressors: Whether errors take the regressors as "fixed", or count the noise of their
                being "sampled". By default they count it if the link is estimated, and after
                `bootstrap()`.
        """
        question = Question(lambda *at: [self._prediction(*at)], 1, None, "predictions")
        asked = self._asked(self._changes(), question, at, by, others, regressors)
        return self._answer(asked, hypothesis, alpha)

    @on_fit_device
    def contrasts(
        self,
        variables: Any,
        *,
        at: Data | str | None = None,
        by: Any = None,
        others: str = "observed",
        hypothesis: Any = None,
        regressors: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The average change in the prediction as a variable goes from one value to another.

        `variables` is a dict such as {"age": (30, 50)}, with a pair or a list of pairs for each
        variable. Each changes alone. The bare name of a category or a 0/1 variable compares each
        level with the reference. The other arguments are those of `margins`.
        """
        wanted = list(read_changes(changes := self._changes(), variables))
        question = Question(
            lambda own, scenario: (own.change(scenario, *change) for change in wanted),
            len(wanted),
            "contrast",
            "contrasts",
        )
        asked = self._asked(changes, question, at, by, others, regressors)
        if both := [name for _, name, _ in wanted if name in asked.settings]:
            raise DataError(f"{both[0]!r} is both changed and set by at=. Remove it from at=.")
        return self._answer(asked, hypothesis, alpha)

    @on_fit_device
    def marginal_effects(
        self,
        at: Data | str | None = None,
        *,
        variables: Any = None,
        by: Any = None,
        method: str = "dydx",
        cross: bool = False,
        others: str = "observed",
        hypothesis: Any = None,
        regressors: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Each variable's average effect on E[y | x], through every term in which it appears.

        An effect is a derivative, or for a 0/1 variable or a category, the change from its
        reference level. A step such as I(x > 0) has a row of its own, as a 0/1 column would.
        Arguments not listed are those of `margins`.

        Args:
            at: "mean", or a table of values. Unlike in `margins`, a dict's lists are paired, as
                a table's columns are.
            cross: Cross a dict's lists into a grid instead, and label rows by their values.
            variables: Those whose effects are wanted; by default all.
            method: "dydx" is the derivative, "eyex" the elasticity d log E[y] / d log x, "dyex"
                is d E[y] / d log x, and "eydx" is d log E[y] / dx.
            regressors: By default these are "sampled" also if the fit has clusters or strata.
        """
        self._require_effects(method)
        require_flag("cross", cross)
        changes = self._changes()
        # The regressors of a grouped sample may lie far from the population's.
        if regressors is None and self._explained[1].sampling.has_groups:
            regressors = "sampled"
        question = effects_question(changes, variables, method)
        asked = self._asked(changes, question, at, by, others, regressors, cross)
        numbered = by is None and hypothesis is None and not cross
        if not numbered or asked.count <= MAX_ESTIMATES:
            return self._answer(asked, hypothesis, alpha, numbered)
        settings = asked.settings
        each = (replace(asked, settings=settings.iloc[[k]]) for k in range(len(settings)))
        tables = [self._answer(one, None, alpha, numbered) for one in each]
        table = pd.concat(tables, keys=list(settings.index), names=["at"])
        return recorded(
            table, self._source(asked.title, alpha, asked.errors), None, self._inference
        )

    def plot_margins(
        self,
        along: str,
        values: ArrayLike | None = None,
        *,
        at: Any = None,
        by: Any = None,
        others: str = "observed",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Average predictions along a variable, with bands. Returns the matplotlib axes.

        There is a curve for each group of `by`, and for each value of any variable in the dict
        `at`. By default the `values` span the central 95% of the variable's, or are its levels.
        """
        grid, is_curve = grid_along(self._changes(), along, values, at)
        table = self.margins(grid, by=by, others=others, alpha=alpha)
        (ax,) = plots.panels(1, ax)
        plots.along(ax, table, is_curve, self._predicted)
        return ax

    def plot_effects(
        self,
        at: Data | str | None = None,
        *,
        variables: Any = None,
        along: str | None = None,
        values: ArrayLike | None = None,
        by: Any = None,
        method: str = "dydx",
        others: str = "observed",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Marginal effects with their intervals. Returns the matplotlib axes.

        With `along`, each effect has a panel, with curves as in `plot_margins`. The `variables`
        are then by default that one alone.
        """
        asked = {"by": by, "method": method, "others": others, "alpha": alpha}
        self._require_effects(method)
        what = f"{'log ' * method.startswith('ey')}{self._predicted}"
        of = "log " * method.endswith("ex")
        if along is None:
            warn_unused(["values"] * (values is not None), "without along=")
            table = self.marginal_effects(at, variables=variables, **asked)
            if by is not None or self._outcomes:  # a variable's rows stand together
                table = pd.concat(rows for _, rows in table.groupby(level=-1, sort=False))
            return plots.intervals(table, f"effect {'of log x ' * bool(of)}on {what}", ax)
        grid, is_curve = grid_along(self._changes(), along, values, at)
        variables = along if variables is None else variables
        table = self.marginal_effects(grid, variables=variables, cross=True, **asked)
        effects = table.groupby(level=-1, sort=False)
        axes = plots.panels(len(effects), ax)
        for panel, (name, rows) in zip(axes, effects, strict=True):
            plots.zero_line(panel)
            plots.along(panel, rows.droplevel(-1), is_curve, f"effect of {of}{name} on {what}")
        return plots.returned(axes)
