"""Maximum score with estimated expectations (Chen, Lee and Sung, 2013)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from jaxsemi._data.formula import Encoder, evaluate_outcome, fit_encoder
from jaxsemi._data.outcome import numeric_outcome
from jaxsemi._data.parsing import read_formula
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, amounts_among, columns_of, encode_sample, read_equation
from jaxsemi._data.table import as_frame, frame_of
from jaxsemi._data.trimming import chosen_trimming, trim_by_row
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, quoted, require_choice, warn
from jaxsemi._models.keywords import DeviceKeywords, with_shared_keywords
from jaxsemi._models.options import check_bandwidth, estimate
from jaxsemi._models.score.maximum import MaximumOptions
from jaxsemi._models.score.problem import score_problem
from jaxsemi._models.score.result import TwoStageResult
from jaxsemi._models.score.smoothed import SmoothedOptions
from jaxsemi._report.result import Result
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._identification import distinct_values
from jaxsemi.pure._score.first_stage import FirstStage, GroupRegression

_SMALL_GROUP = 50
_NOISE_DRAWS = 32


@dataclass(frozen=True, kw_only=True)
class TwoStageSample(Sample):
    first_encoder: Encoder
    covariates: np.ndarray
    outcomes: np.ndarray
    first_frame: pd.DataFrame | None = None  # the first stage's variables

    def subset(self, chosen: np.ndarray) -> Sample:
        frame = None if self.first_frame is None else self.first_frame[chosen]
        own: Any = {"covariates": self.covariates[chosen], "outcomes": self.outcomes[chosen]}
        return replace(super().subset(chosen), **own | {"first_frame": frame})

    def amounts(self) -> Iterator[tuple[pd.Series, np.ndarray]]:
        yield from super().amounts()
        if self.first_frame is not None:
            yield from amounts_among(self.first_frame, self.first_encoder, np.arange(len(self.y)))


def _group(
    sample: Sample,
    choice: int,
    x: np.ndarray,
    outcomes: np.ndarray,
    kernel: str | None,
    bandwidth: float | str,
) -> GroupRegression:
    members = np.flatnonzero(sample.y == choice)
    counts = sample.counts.subset(sample.y == choice)
    found = f"Only {counts.written_out} rows have {sample.outcome} = {choice}"
    if counts.written_out < 2 * (x.shape[1] + 2):
        raise DataError(f"{found}, too few for a first stage. Use fewer covariates, or add data.")
    if counts.written_out < max(_SMALL_GROUP, 10 * x.shape[1]):
        warn(f"{found}, so G(x) is poorly estimated. Use fewer covariates.", IdentificationWarning)
    if not np.ptp(x[members], axis=0).all():
        warn(
            f"A first-stage covariate never varies among the rows with {sample.outcome} = "
            f"{choice}, so G(x) is a guess at its other values. Merge or drop that category.",
            IdentificationWarning,
        )
    rows = x[members], outcomes[members], sample.weights[members], counts
    group = GroupRegression(members, *rows, kernel, bandwidths=np.ones(x.shape[1]))
    if kernel is None:
        return group
    if isinstance(bandwidth, str):
        return group.cross_validated(distinct_values(x, sample.counts) <= 2, sample.sampling)
    return replace(group, bandwidths=bandwidth * group.spread)


def _review_gains(
    stage: FirstStage, gains: np.ndarray, thin: np.ndarray, sample: Sample, seed: int
) -> None:
    each, names = sample.counts.each, sample.generated
    multipliers = np.random.default_rng(seed).gamma(each, size=(_NOISE_DRAWS, len(gains))) / each
    few = slice(None, None, 1 + len(gains) // 2048)
    noise = (
        (stage.gains(stage.covariates[few], multipliers)[0] - gains[few]).var(axis=1).mean(axis=0)
    )
    signal, noise = sample.counts.std(gains) ** 2, noise * sample.sampling.repetition
    flat = [name for name, is_flat in zip(names, signal < 5 * noise, strict=True) if is_flat]
    if flat:
        warn(
            f"G(x) for {quoted(flat)} hardly varies beside its own estimation error, so its "
            "coefficient is barely identified. Add covariates that shift the gain from the choice.",
            IdentificationWarning,
        )
    if thin.any() and stage.groups[0].kernel == "order12":
        warn(
            f"The kernel's denominator is near zero or negative in {thin.sum():,} rows, where G(x) "
            "is unreliable. Use a larger bandwidth, trim=, or kernel='gaussian'.",
            IdentificationWarning,
        )


@dataclass(frozen=True, kw_only=True)
class TwoStageOptions(MaximumOptions):
    outcomes: str
    first_stage: str
    second_stage: str
    kernel: str
    bandwidth: float | str
    second_bandwidth: float | str
    trim: PerRow
    resample_later: bool = False

    def _check(self) -> None:
        require_choice("first_stage", self.first_stage, ("kernel", "ols"))
        require_choice("second_stage", self.second_stage, ("max_score", "smoothed_score"))
        require_choice("kernel", self.kernel, ("gaussian", "order12"))
        if self.first_stage == "ols":
            self.unused("with first_stage='ols'", "kernel", "bandwidth")
        if self.second_stage == "max_score":
            self.unused("without second_stage='smoothed_score'", "second_bandwidth")
        elif self.bounds is not None or self.method != "auto":
            raise DataError(
                "bounds= and method= apply only to second_stage='max_score'. Omit them."
            )
        else:
            self.unused("with second_stage='smoothed_score'", "time_limit", "effort")

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        self._check()
        table = as_frame(data)
        if self.first_stage == "kernel" and len(table) > MAX_EXACT_ROWS:
            raise DataError(
                f"The kernel first stage takes time quadratic in the rows and is limited to "
                f"{MAX_EXACT_ROWS:,}. Use first_stage='ols', with splines such as bs(x, df=5)."
            )
        left, right = read_formula(self.outcomes, table, read_formula(formula, table)[0].variables)
        rest, extras = left + right, {"trim": trim_by_row(self.trim)}
        named = [*rest.variables, *[self.trim] * isinstance(self.trim, str)]
        sides = read_equation(formula, table, rows, named)
        sample = encode_sample(table, *sides, rows, intercept=True, extras=extras, also=rest)
        used = frame_of(columns_of(rest, table), table.index)[sample.kept]
        names = [str(term) for term in left.terms]
        if shared := set(names) & set(sample.names):
            raise DataError(
                f"{quoted(shared)} is an outcome and a regressor. Remove it from the formula."
            )
        values = (evaluate_outcome(left, term, used, sample.counts) for term in left.terms)
        outcomes = np.column_stack([numeric_outcome(column)[0] for column in values])
        encoder, _, x = fit_encoder(right, used, sample.counts, intercept=False)
        if not encoder.names:
            raise DataError("outcomes= has no covariates, so G(x) would be constant. Add some.")
        whiten(x, sample.sampling, encoder.names)
        sample = replace(sample, generated=tuple(names))
        return TwoStageSample(
            **vars(sample), first_encoder=encoder, covariates=x, outcomes=outcomes, first_frame=used
        )

    def for_refits(self, result: Result) -> Self:
        vcov = "none" if self.second_stage == "max_score" else self.vcov
        return replace(super().for_refits(result), vcov=vcov, resample_later=True)

    def fit(self, sample: Sample) -> TwoStageResult:
        assert isinstance(sample, TwoStageSample)
        bandwidth = check_bandwidth(self.bandwidth, ("cv", "auto"))
        x, outcomes = sample.covariates, sample.outcomes
        fixed = sample.x[:, : len(sample.encoder.names)]
        smoothing = self.kernel if self.first_stage == "kernel" else None
        without, chosen = (_group(sample, d, x, outcomes, smoothing, bandwidth) for d in (0, 1))
        stage = FirstStage((without, chosen), x, fixed)
        (gains,), thin = stage.gains(x)
        kept = chosen_trimming(sample, x, self.trim)
        _review_gains(stage, gains, thin & (kept > 0), sample, self.seed)
        sample = replace(sample, x=np.column_stack([fixed, gains]))
        problem = replace(score_problem(sample, self.normalize, kept), first_stage=stage)
        shared = {
            name: getattr(self, name)
            for name in ("vcov", "draws", "seed", "progress", "resample_later")
        }
        smoothed = SmoothedOptions(bandwidth=self.second_bandwidth, **shared)
        second = (self if self.second_stage == "max_score" else smoothed).solve(sample, problem)
        how = "least squares" if smoothing is None else f"{smoothing} kernel, bandwidth {bandwidth}"
        details = {
            "First stage": f"{self.outcomes}, by {how}",
            "Trimming": f"{sample.counts.count(kept == 0):,} rows",
            **second._details,
        }
        second = replace(second, model=f"Two-stage {second.model.lower()}", _details=details)
        return TwoStageResult(
            **vars(second), _first_stage=stage, _first_encoder=sample.first_encoder
        )


@with_shared_keywords
def two_stage_score(
    formula: str,
    data: Data,
    *,
    outcomes: str,
    first_stage: str = "kernel",
    second_stage: str = "max_score",
    kernel: str = "gaussian",
    bandwidth: float | str = "cv",
    second_bandwidth: float | str = "auto",
    trim: PerRow = None,
    normalize: str | None = None,
    method: str = "auto",
    bounds: Any = None,
    time_limit: float = 60.0,
    effort: float = 1.0,
    vcov: str = "auto",
    draws: int = 199,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[DeviceKeywords],
) -> TwoStageResult:
    """Fit a choice that depends on how much it is expected to change some outcomes.

    G(x) = E[y | x, d = 1] - E[y | x, d = 0] joins the regressors, named after each outcome.
    Every resample estimates it again. Arguments not listed are those of `max_score`.

    Args:
        outcomes: The first stage, such as "y1 + y2 ~ x1 + x2".
        first_stage: "kernel" or "ols".
        second_stage: "max_score" or "smoothed_score".
        kernel: "gaussian" smooths what a linear fit leaves; "order12" is the paper's.
        bandwidth: The first stage's: "cv", or a number of each covariate's standard
            deviations within the choice group.
        second_bandwidth: That of a smoothed second stage.
        trim: A share to cut from each tail of the continuous first-stage covariates, or a
            boolean column or array of the rows that the second stage keeps.
    """
    options = TwoStageOptions(
        outcomes=outcomes,
        first_stage=first_stage,
        second_stage=second_stage,
        kernel=kernel,
        bandwidth=bandwidth,
        second_bandwidth=second_bandwidth,
        trim=trim,
        normalize=normalize,
        method=method,
        bounds=bounds,
        time_limit=time_limit,
        effort=effort,
        vcov=vcov,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    return estimate(two_stage_score, options, formula, data, **shared)
