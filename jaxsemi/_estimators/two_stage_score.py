"""Maximum score with estimated expectations (Chen, Lee and Sung, 2013)."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxsemi._data.checks import distinct_counts
from jaxsemi._data.formula import evaluate_outcome, fit_encoder
from jaxsemi._data.outcome import numeric_outcome
from jaxsemi._data.parsing import read_formula
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, frame_of
from jaxsemi._data.trimming import chosen_trimming, trim_by_row
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, IdentificationWarning, quoted, require_choice, warn
from jaxsemi._estimators.common import check_bandwidth, estimator
from jaxsemi._estimators.score.first_stage import FirstStage, GroupRegression
from jaxsemi._estimators.score.fit import maximum_result, smoothed_result
from jaxsemi._estimators.score.problem import score_problem
from jaxsemi._results.two_stage import TwoStageResult
from jaxsemi._runtime import on_one_device
from jaxsemi._smoothing.engine import MAX_EXACT_ROWS

_SMALL_GROUP = 50
_NOISE_DRAWS = 32


def _group(
    sample: Sample,
    choice: int,
    x: np.ndarray,
    outcomes: np.ndarray,
    kernel: str | None,
    bandwidth: float | str,
) -> GroupRegression:
    members = np.flatnonzero(sample.y == choice)
    found = f"Only {len(members)} rows have {sample.outcome} = {choice}"
    if len(members) < 2 * (x.shape[1] + 2):
        raise DataError(f"{found}, too few for a first stage. Use fewer covariates, or add data.")
    if len(members) < max(_SMALL_GROUP, 10 * x.shape[1]):
        warn(f"{found}, so G(x) is poorly estimated. Use fewer covariates.", IdentificationWarning)
    if not np.ptp(x[members], axis=0).all():
        warn(
            f"A first-stage covariate never varies among the rows with {sample.outcome} = "
            f"{choice}, so G(x) is a guess at its other values. Merge or drop that category.",
            IdentificationWarning,
        )
    group = GroupRegression(
        members, x[members], outcomes[members], sample.weights[members], kernel, np.ones(x.shape[1])
    )
    if kernel is None:
        return group
    if isinstance(bandwidth, str):
        return group.cross_validated(distinct_counts(x) <= 2)
    return replace(group, bandwidths=bandwidth * group.spread)


def _review_gains(
    stage: FirstStage, gains: np.ndarray, thin: np.ndarray, names: list[str], seed: int
) -> None:
    counts = np.random.default_rng(seed).exponential(size=(_NOISE_DRAWS, len(gains)))
    few = slice(None, None, 1 + len(gains) // 2048)
    noise = (stage.gains(stage.covariates[few], counts)[0] - gains[few]).var(axis=1).mean(axis=0)
    flat = [
        name
        for name, signal, error in zip(names, gains.var(axis=0), noise, strict=True)
        if signal < 5 * error
    ]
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


@estimator
def two_stage_score(
    formula: str,
    data: Any,
    *,
    outcomes: str,
    first_stage: str = "kernel",
    second_stage: str = "max_score",
    kernel: str = "gaussian",
    bandwidth: float | str = "cv",
    second_bandwidth: float | str = "auto",
    trim: Any = None,
    weights: Any = None,
    normalize: str | None = None,
    method: str = "auto",
    bounds: Any = None,
    time_limit: float = 60.0,
    effort: float = 1.0,
    cluster: Any = None,
    vcov: str = "auto",
    draws: int = 199,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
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
    require_choice("first_stage", first_stage, ("kernel", "ols"))
    require_choice("second_stage", second_stage, ("max_score", "smoothed_score"))
    require_choice("kernel", kernel, ("gaussian", "order12"))
    bandwidth = check_bandwidth(bandwidth, ("cv", "auto"))
    if second_stage == "smoothed_score" and (bounds is not None or method != "auto"):
        raise DataError("bounds= and method= apply only to second_stage='max_score'. Omit them.")
    with on_one_device(dtype, device):
        table = as_frame(data)
        if first_stage == "kernel" and len(table) > MAX_EXACT_ROWS:
            raise DataError(
                f"The kernel first stage takes time quadratic in the rows and is limited to "
                f"{MAX_EXACT_ROWS:,}. Use first_stage='ols', with splines such as bs(x, df=5)."
            )
        left, right = read_formula(outcomes, table, read_formula(formula, table)[0].variables)
        borrowed = {**left.borrowed, **right.borrowed}
        variables = {f"outcomes: {name}": name for name in (*left.variables, *right.variables)}
        extras = {key: borrowed.get(name, name) for key, name in variables.items()}
        sample = build_sample(
            formula,
            table,
            intercept=True,
            weights=weights,
            cluster=cluster,
            missing=missing,
            extras={**extras, "trim": trim_by_row(trim)},
        )
        columns = {name: sample.extras[key].rename(name) for key, name in variables.items()}
        used, names = frame_of(columns, sample.frame.index), [str(term) for term in left.terms]
        if shared := set(names) & set(sample.names):
            raise DataError(
                f"{quoted(shared)} is an outcome and a regressor. Remove it from the formula."
            )
        values = np.column_stack(
            [numeric_outcome(evaluate_outcome(left, term, used))[0] for term in left.terms]
        )
        encoder, _, x = fit_encoder(right, used, intercept=False)
        if not encoder.names:
            raise DataError("outcomes= has no covariates, so G(x) would be constant. Add some.")
        whiten(x, sample.weights, encoder.names)

        smoothing = kernel if first_stage == "kernel" else None
        without, chosen = (_group(sample, d, x, values, smoothing, bandwidth) for d in (0, 1))
        stage = FirstStage((without, chosen), x, sample.x)
        (gains,), thin = stage.gains(x)
        kept = chosen_trimming(sample, x, trim)
        _review_gains(stage, gains, thin & (kept > 0), names, seed)
        sample = replace(sample, x=np.column_stack([sample.x, gains]), generated=tuple(names))
        problem = replace(score_problem(sample, normalize, kept), regenerate=stage)
        resampling: dict[str, Any] = {
            "vcov": vcov,
            "draws": draws,
            "seed": seed,
            "progress": progress,
        }
        if second_stage == "smoothed_score":
            second = smoothed_result(sample, problem, bandwidth=second_bandwidth, **resampling)
        else:
            second = maximum_result(
                sample,
                problem,
                method=method,
                bounds=bounds,
                time_limit=time_limit,
                effort=effort,
                **resampling,
            )
    how = "least squares" if smoothing is None else f"{kernel} kernel, bandwidth {bandwidth}"
    details = {
        "First stage": f"{outcomes}, by {how}",
        "Trimming": f"{np.sum(kept == 0):,} rows",
        **second._details,
    }
    second = replace(second, model=f"Two-stage {second.model.lower()}", _details=details)
    inherited = {field.name: getattr(second, field.name) for field in fields(second)}
    return TwoStageResult(**inherited, _first_stage=stage, _first_encoder=encoder, _outcomes=names)
