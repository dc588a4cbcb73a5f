"""What the results of ordered, censored and duration outcomes share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxsemi._data.sample import Sample
from jaxsemi._data.table import as_frame
from jaxsemi._errors import DataError, quoted, unheard, warn_unused
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.effects import widened_by
from jaxsemi._models.outcomes.procedure import LatentOptions
from jaxsemi._models.outcomes.quantities import Latent, LatentResponse, Quantity, limit_columns
from jaxsemi._models.outcomes.score_tests import (
    Departure,
    Residuals,
    changing_spread,
    departure_test,
    other_shape,
)
from jaxsemi._report import plots
from jaxsemi._report.baseline import ModelWithBaseline
from jaxsemi._report.estimate_table import Source
from jaxsemi._report.fit_statistics import information_criteria
from jaxsemi._report.margins import Margins, Outcomes
from jaxsemi._report.rows import encoded_rows, in_place
from jaxsemi._settings import on_fit_device
from jaxsemi._types import Data
from jaxsemi.pure._identification import DISCRETE_BELOW, distinct_values
from jaxsemi.pure._intervals.smoothness import finite_quantiles

_FAR = 2.5  # standard deviations, at which a tested regressor is held


class Target(NamedTuple):
    """What a result predicts."""

    kind: str  # as the user named it
    label: str
    key: str | None = None  # what labels the predictions, if each row has several
    values: Any = None  # those labels


_INDEX = Target("latent", "index")


def finite_numbers(name: str, given: Any) -> list[float]:
    values = np.ravel(given)
    if not len(values) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise DataError(f"{name} must be one or more finite numbers, not {given!r}.")
    return list(dict.fromkeys(values.tolist()))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LatentResult(ModelWithBaseline):
    """A fitted model of an index plus an error, which is seen only in part."""

    _response: LatentResponse
    _usual: LatentOptions
    _target: Target = _INDEX

    @property
    def _model(self) -> Latent:
        return self._response.function.model

    def _of(self, kind: str) -> LatentResponse:
        return replace(self._response, function=Quantity(kind, self._model))

    def _aimed(self, kind: str, target: Target) -> Self:
        return replace(self, _response=self._of(kind), _target=target)

    def predicting(self, kind: str, values: Any = None) -> Self:
        """The same fit, with predictions, margins and effects of another kind."""
        raise NotImplementedError

    def _limits(self, rows: Sample | pd.DataFrame) -> list[np.ndarray]:
        """The `limit_columns` of each prediction, for fitted rows or for a new table."""
        raise NotImplementedError

    def _review(self, x: np.ndarray) -> None:
        """Warn if predictions at these regressors rest on what the data do not show."""

    def _labelled_limits(self, rows: Sample | pd.DataFrame) -> dict[Any, np.ndarray]:
        labels = self._target.values if self._target.key else [None]
        return dict(zip(labels, self._limits(rows), strict=True))

    @property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self._target.key, self._labelled_limits)

    @property
    def _predicted(self) -> str:
        return self._target.label

    def _asked(self, *arguments: Any) -> Margins:
        asked = super()._asked(*arguments)
        self._review(self._sample.x)
        # As under any estimated link.
        return (
            replace(asked, sampled=True) if asked.sampled is None and self._model.is_free else asked
        )

    def _source(self, title: str, alpha: float, errors: str = "") -> Source:
        source = super()._source(title, alpha, errors)
        return source._replace(outcome=self._predicted) if errors else source

    def _under(self, sample: Sample) -> Self:
        return super()._under(sample).predicting(self._target.kind, self._target.values)

    @cached_property
    def baseline(self) -> Self:
        """The usual parametric model, of the same rows and predictions; or this, if it is one."""
        if not self._model.is_free:
            return self
        usual: Any = super().baseline
        return usual.predicting(self._target.kind, self._target.values)

    @on_fit_device
    def predict(
        self, new_data: Data | None = None, *, interval: bool = False, alpha: float = 0.05
    ) -> Any:
        """What `predicting` chose, for each row; with `interval`, a DataFrame with its interval.

        One number a row is a Series. Several are a DataFrame's columns, and with `interval` they
        stand under "estimate", "std_error", "lower" and "upper".
        """
        sample, response, key = self._sample, self._response, self._target.key
        warn_unused(["alpha"] * (alpha != 0.05 and not interval), "without interval=True")
        table = None if new_data is None else as_frame(new_data)
        if table is None:
            x, complete, index = sample.x, np.ones(len(sample.y), bool), sample.frame.index
        else:
            (x, complete), index = encoded_rows(sample.encoder, table), table.index
        self._review(x)
        each = {}
        for label, limits in self._labelled_limits(sample if table is None else table).items():
            rows = widened_by(x, limits[complete] if len(limits) > 1 else limits)
            if interval:
                each[label] = response.table(rows, self._inference, alpha)
            else:
                each[label] = pd.DataFrame({"estimate": response.mean(rows)})
        if key is None:
            found = in_place(each[None], complete, index)
            return found if interval else found["estimate"].rename(sample.outcome)
        parts = {
            name: pd.DataFrame({label: own[name] for label, own in each.items()})
            for name in next(iter(each.values()))
        }
        found = pd.concat(parts, axis=1, names=[None, key])
        return in_place(found if interval else found["estimate"], complete, index)

    def _brackets(self) -> tuple[np.ndarray, np.ndarray, Any]:
        """What is known of each row's W, as a `Quantity` takes limits; and any window."""
        raise NotImplementedError

    def _errors(self) -> np.ndarray:
        """(2, rows): what is known of each row's error."""
        raise NotImplementedError

    @property
    def _problem(self) -> Any:
        refits: Any = self._inference.estimate.refits
        return getattr(refits, "inner", refits).problem

    def _chances(self, *limits: Any) -> np.ndarray:
        """P(W <= limit) in each row, for each of the limits."""
        x, below, bottom = self._sample.x, self._of("between"), 0 if self._model.cuts else -np.inf
        return np.array([below.mean(widened_by(x, limit_columns(bottom, end))) for end in limits])

    def _residuals(self) -> Residuals:
        lower, upper, window = self._brackets()
        chances, window = self._chances(lower, upper), window and self._chances(*window)
        return Residuals(chances, window, self._problem, lower)

    def _every_answer(self) -> Iterable[Residuals]:
        return ()

    def _test(
        self, hypothesis: str, departure: Departure, rows: Residuals | None = None
    ) -> HypothesisTest:
        if not self.converged:
            raise DataError(f"The {self.model} fit did not converge, so it cannot be tested.")
        rows, sampling = rows or self._residuals(), self._sample.sampling
        return departure_test(hypothesis, departure, rows, sampling, self._every_answer())

    def _standardized(self, z: np.ndarray) -> np.ndarray:
        counts = self._sample.counts
        z, spread = z - counts.mean(z), counts.std(z)
        z = z / np.where(spread > 0, spread, 1)
        far = distinct_values(z, counts) >= DISCRETE_BELOW
        z = np.where(far, z.clip(-_FAR, _FAR), z)
        return z - counts.mean(z)

    @on_fit_device
    def specification_test(self) -> HypothesisTest:
        """A score test of the parametric law, or else the baseline's, against a free one."""
        fit: Any = self
        if self._model.is_free:
            with unheard():
                fit = self._usual.fit(self._sample)
        law = self._usual.law
        assert law is not None
        return fit._test(f"the model is {law.name}", other_shape)

    @on_fit_device
    def heteroskedasticity_test(
        self, on: str | Sequence[str] | Data | None = None
    ) -> HypothesisTest:
        """A score test of whether the error's spread is constant, as every method here assumes.

        `on` names terms or variables of the model, or is a table of other columns. By default it
        is every regressor, and the square of each continuous one.
        """
        return self._spread_test(on)

    def _spread_test(self, on: Any = None, rows: Residuals | None = None) -> HypothesisTest:
        names, z = self._sample.columns_for("on", on)
        z = self._standardized(z)
        if on is None:
            squares = z[:, distinct_values(z, self._sample.counts) >= DISCRETE_BELOW] ** 2
            z = np.hstack([z, squares - self._sample.counts.mean(squares)])
        hypothesis = f"the error's spread does not change with {quoted(names)}"
        return self._test(hypothesis, partial(changing_spread, z), rows)

    def _tests(self) -> dict[str, Any]:
        law = self._usual.law
        assert law is not None
        return {
            f"Against {law.name}" if self._model.is_free else "Error law": self.specification_test,
            "Constant spread": self.heteroskedasticity_test,
        }

    def _goodness_of_fit(self) -> dict[str, float]:
        found = {"Log-likelihood": -self.objective * self.nobs}
        if self._model.is_free:
            return found
        return information_criteria(self._sample, found, len(self.params))

    @on_fit_device
    def error_distribution(
        self, points: ArrayLike | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """P(error <= e) with a pointwise band; by default across the errors that the rows show."""
        if points is None:
            counts = self._sample.counts
            ends = [finite_quantiles(e, counts, [0.01, 0.99]) for e in self._errors()]
            points = np.linspace(np.min(ends), np.max(ends), 101)
        points = finite_numbers("points", points)
        x = widened_by(np.zeros((1, self._model.slopes)), limit_columns(upper=points))
        table = self._of("error").table(x, self._inference, alpha)
        return table.set_axis(pd.Index(points, name="error"))

    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """The error's distribution with its band. Returns the matplotlib axes."""
        band = self.error_distribution(alpha=alpha)
        points, shares = band.index.to_numpy(), band["estimate"].to_numpy()
        (ax,) = plots.panels(1, ax)
        plots.curve(ax, points, band, "free law" if self._model.is_free else self.model, alpha)
        if self._model.is_free:
            scores = ndtri(shares.clip(1e-6, 1 - 1e-6))
            line = np.polyfit(points, scores, 1, w=np.exp(-(scores**2) / 2))
            plots.comparison(ax, points, ndtr(np.polyval(line, points)), "nearest normal law")
        return plots.label(ax, "error", "distribution function")
