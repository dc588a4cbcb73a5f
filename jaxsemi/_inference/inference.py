"""An estimate with its sampling: the source of every variance, interval, band and test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError, ExtrapolationWarning, require_share, silenced
from jaxsemi._inference.algebra import quadratic_forms, sum_by
from jaxsemi._inference.coefficients import renormalized, value_table
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.intervals import Uncertainty, critical_value, interval_frame, p_value
from jaxsemi._inference.resampling import Plan, Resamples
from jaxsemi._inference.sampling import Sampling
from jaxsemi._progress import progress_bar
from jaxsemi._settings import chosen_device

OnDraw = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Some numbers, from a draw's parameters and its factors on the rows' weights."""


@dataclass(frozen=True)
class Inference:
    sampling: Sampling
    estimate: Estimate
    uncertainty: Uncertainty
    owners: np.ndarray | None = None  # in a panel, whose sampling is of people: each row's person
    device: Any = None  # that the fit was asked to run on

    def __getstate__(self) -> dict[str, Any]:
        """A stored result may be opened where that device does not exist."""
        return {name: value for name, value in vars(self).items() if name != "device"}

    @classmethod
    def of(cls, sampling: Sampling, estimate: Estimate, label: str = "") -> "Inference":
        """With the sandwich of the estimate's influence, if it has any."""
        if estimate.influence is None:
            covariance = np.full((len(estimate.values),) * 2, np.nan)
            label = sampling.label(label) if label else "not computed"
        else:
            covariance, label = estimate.influence.covariance(sampling), sampling.label(label)
        uncertainty = Uncertainty(covariance, label, df=sampling.degrees_of_freedom)
        return cls(sampling, estimate, uncertainty, device=chosen_device())

    def resampled(self, plan: Plan) -> "Inference":
        refits = self.estimate.refits
        assert refits is not None
        plan = (
            plan if self.owners is None else plan._replace(needed=sum_by(plan.needed, self.owners))
        )
        uncertainty = refits.seeded(plan.seed).uncertainty(self.estimate, self.sampling, plan)
        if uncertainty.resamples is not None:
            by_row = replace(uncertainty.resamples, rows=self.owners)
            uncertainty = replace(uncertainty, resamples=by_row)
        estimate = replace(self.estimate, profiles=refits.profiles(self.estimate))
        return replace(self, estimate=estimate, uncertainty=uncertainty)

    def among(self, chosen: np.ndarray) -> "Inference":
        """For numbers that only some of the rows move directly."""
        estimate, influence = self.estimate, self.estimate.influence
        if influence is not None and influence.rows is not None:
            estimate = replace(estimate, influence=influence._replace(rows=influence.rows[chosen]))
        resamples = self.resamples and replace(self.resamples, rows=np.flatnonzero(chosen))
        own, sampling = replace(self.uncertainty, resamples=resamples), self.sampling.subset(chosen)
        return replace(self, sampling=sampling, estimate=estimate, uncertainty=own)

    def of_part(self, part: Estimate, positions: np.ndarray) -> "Inference":
        """For another equation, whose values stand at `positions` among this estimate's."""
        own = self.uncertainty
        errors = None if own.errors is None else own.errors[:, positions]
        own = replace(own, covariance=own.covariance[np.ix_(positions, positions)], errors=errors)
        return replace(self, estimate=part, uncertainty=own)

    @property
    def _covariance(self) -> np.ndarray:
        if np.isnan(self.uncertainty.covariance).any():
            raise DataError(
                "This fit has no standard errors. Refit without vcov='none', or call bootstrap()."
            )
        return self.estimate.linear_covariance(self.uncertainty)

    @property
    def coefficient_covariance(self) -> np.ndarray:
        count, pivot = len(self.estimate.names), self.estimate.pivot
        covariance = self.uncertainty.covariance[:count, :count].copy()
        if pivot is not None:
            covariance[pivot] = covariance[:, pivot] = 0
        return covariance

    def value_table(self, alpha: float) -> pd.DataFrame:
        return value_table(self.estimate, self.uncertainty, alpha)

    def renormalized(self, lead: int, alpha: float) -> pd.DataFrame:
        return renormalized(self.estimate, self.uncertainty, lead, alpha)

    @property
    def scale_free_statistics(self) -> np.ndarray:
        """Each coefficient's z statistic, the pivot's too, whichever term is normalised."""
        estimate = self.estimate
        assert estimate.scale is not None
        return estimate.scale.statistics(estimate.values, self._covariance)[: len(estimate.names)]

    def variances(self, gradients: np.ndarray) -> np.ndarray:
        """Of functions of the parameters, with one row of `gradients` each."""
        return quadratic_forms(gradients, self._covariance)

    def covariance_of(self, gradients: np.ndarray) -> np.ndarray:
        return gradients @ self._covariance @ gradients.T

    def _by_owner(self, direct: np.ndarray) -> np.ndarray:
        return direct if self.owners is None else sum_by(direct, self.owners)

    def variance(self, direct: np.ndarray) -> float:
        """Of a number on which each row has this influence."""
        return self.sampling.variance(self._by_owner(direct))

    def unit_deviations(self, direct: np.ndarray) -> np.ndarray:
        """Their sum of squares is that variance."""
        return self.sampling.deviations(self._by_owner(direct))

    def deviations_through(self, gradient: np.ndarray) -> np.ndarray | None:
        """The same for a function of the parameters, if the rows' influence on those is known."""
        influence = self.estimate.influence
        if influence is None or influence.rows is None:
            return None
        return self.sampling.deviations(influence.rows @ (gradient @ influence.jacobian))

    def critical(self, alpha: float) -> float:
        return critical_value(alpha, self.uncertainty.df)

    def table(
        self,
        values: np.ndarray,
        variances: np.ndarray,
        alpha: float,
        within: tuple[float, float] | None = None,
    ) -> pd.DataFrame:
        """Estimates with their errors and intervals, which stay `within` any two limits."""
        error = np.sqrt(variances)
        ends = (values + sign * self.critical(alpha) * error for sign in (-1, 1))
        return interval_frame(values, error, *(np.clip(e, *within) if within else e for e in ends))

    @property
    def resamples(self) -> Resamples | None:
        return self.uncertainty.resamples

    def on_each_draw(self, compute: OnDraw) -> Iterator[np.ndarray]:
        assert self.resamples is not None
        with progress_bar(len(self.resamples.values), "draws", True) as bar:
            for values, factors in self.resamples:
                with silenced(ExtrapolationWarning):  # the fit itself has warned, if need be
                    found = compute(values, factors)
                if not np.isfinite(found).all():
                    raise DataError(
                        "This number is not finite in some of the bootstrap's draws. Ask the fit "
                        "from before bootstrap() for it."
                    )
                yield found
                bar.update()

    def drawn_variances(self, compute: OnDraw) -> np.ndarray:
        """By Welford's running sums, so that many numbers need little memory."""
        mean: Any = 0.0
        squares: Any = 0.0
        for count, found in enumerate(self.on_each_draw(compute), 1):
            step = found - mean
            mean, squares = mean + step / count, squares + step**2 * (count - 1) / count
        return np.asarray(squares / (count - 1))

    def drawn_table(
        self, values: np.ndarray, compute: OnDraw, alpha: float, center: np.ndarray | None = None
    ) -> pd.DataFrame:
        """With errors, intervals and p-values by the rule of the coefficients'.

        A draw's error is from the `values`, or from the `center` if `compute` only approximates.
        """
        errors = np.array([*self.on_each_draw(compute)]) - (values if center is None else center)
        return self.table_of_errors(values, errors, alpha)

    def table_of_errors(self, values: np.ndarray, errors: np.ndarray, alpha: float) -> pd.DataFrame:
        own = replace(self.uncertainty, errors=errors)
        table = interval_frame(values, errors.std(axis=0, ddof=1), *(values + own.ends(alpha)))
        return table.assign(p_value=own.p_values(values))

    def p_values(self, table: pd.DataFrame) -> np.ndarray:
        return p_value(
            table["estimate"].to_numpy(), table["std_error"].to_numpy(), self.uncertainty.df
        )

    def function_table(
        self, function: Callable[[np.ndarray], np.ndarray], variances: np.ndarray, alpha: float
    ) -> pd.DataFrame:
        """For a function of all the parameters: by its draws if there are any, else `variances`."""
        at, own = self.estimate.values, self.uncertainty
        value = function(at)
        if own.errors is None:
            return self.table(value, variances, alpha)
        draws = np.array([function(at + error) for error in own.errors])
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        ends = value + (ends - value) * self.critical(alpha) / critical_value(alpha)
        return interval_frame(value, draws.std(axis=0, ddof=1), *ends)

    def against_draws(self, text: str, statistic: float, null: np.ndarray) -> HypothesisTest:
        share = self.uncertainty.tail_share(np.sum(null >= statistic), len(null))
        return HypothesisTest(text, float(statistic), None, float(share))

    def _errors_of(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        at, errors = self.estimate.values, self.uncertainty.errors
        assert errors is not None
        return np.array([function(at + error) for error in errors]) - function(at)

    def bands(
        self, function: Callable[[np.ndarray], np.ndarray], centers: np.ndarray, alpha: float
    ) -> list[pd.DataFrame]:
        """Pointwise and uniform bands about `centers`, from the draws of (curves, points)."""
        errors, level = np.abs(self._errors_of(function)), 1 - require_share("alpha", alpha)
        spreads, halves = np.sqrt((errors**2).mean(axis=0)), np.quantile(errors, level, axis=0)
        uniform = np.maximum(np.quantile((errors / halves).max(axis=2), level, axis=0), 1)
        halves *= self.critical(alpha) / critical_value(alpha)
        return [
            interval_frame(center, spread, center - half, center + half).assign(
                uniform_lower=center - wider * half, uniform_upper=center + wider * half
            )
            for center, spread, half, wider in zip(centers, spreads, halves, uniform, strict=True)
        ]

    def constancy_test(
        self, text: str, function: Callable[[np.ndarray], np.ndarray]
    ) -> HypothesisTest:
        """A curve's variance over its points, against that of its resampled errors."""
        null = self._errors_of(function).var(axis=1)
        return self.against_draws(text, function(self.estimate.values).var(), null)
