"""Binary choice with coefficients that vary with z (Tanaka and Hoshino, 2012)."""

from typing import Any

from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.sample import build_sample
from jaxsemi._data.table import as_frame, as_numbers, select_columns
from jaxsemi._errors import DataError, require_choice, suggestion
from jaxsemi._estimators.common import check_bandwidth, estimator
from jaxsemi._estimators.iterative import fit, modifier
from jaxsemi._estimators.iterative.core import Variant
from jaxsemi._estimators.iterative.task import Task, arrange, default_settings
from jaxsemi._results.varying import VaryingIndex, VaryingResult
from jaxsemi._runtime import on_one_device

MAX_VARYING = 20
_METHODS = {
    "scoring": "local scoring with a smoothed isotonic distribution",
    "paper": "equation 2.9 of Tanaka and Hoshino",
    "probit": "local probit",
}


def _varying_columns(varying: Any, names: list[str], pivot: int, by: str) -> tuple[list[int], bool]:
    """The columns whose coefficients vary, and whether an intercept does."""
    free = [name for name in names if name != names[pivot]]
    chosen = (
        [name for name in free if name != by]
        if varying is None
        else [varying]
        if isinstance(varying, str)
        else list(varying)
    )
    for name in chosen:
        if name == names[pivot]:
            raise DataError(
                f"{name!r} fixes the scale, so it cannot vary. Pass another normalize=."
            )
        if name not in (*free, INTERCEPT):
            raise DataError(
                f"varying= names {name!r}, which is no regressor. "
                f"{suggestion(name, [*free, INTERCEPT])}"
            )
    if not 0 < len(chosen) <= MAX_VARYING:
        raise DataError(
            f"Between 1 and {MAX_VARYING} coefficients must vary. Add a regressor, or list them "
            "in varying=."
        )
    if INTERCEPT in chosen and by in names:
        raise DataError(
            f"A varying intercept already holds the effect of {by!r}. Remove it from the formula."
        )
    return [j for j, name in enumerate(names) if name in chosen], INTERCEPT in chosen


@estimator
def varying_coefficients(
    formula: str,
    data: Any,
    *,
    by: str = "z",
    method: str = "auto",
    varying: Any = None,
    bandwidth: float | str = "auto",
    weights: Any = None,
    normalize: str | None = None,
    engine: str = "auto",
    kappa: float | None = None,
    start: Any = None,
    max_steps: int | None = None,
    cluster: Any = None,
    vcov: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    dtype: Any = "float64",
    device: Any = None,
    progress: bool = True,
) -> VaryingResult:
    """Fit y = 1{x1 + x . beta(z) > error}, with the curves and the error's distribution unknown.

    Arguments not listed are those of `wang_zhou`.

    Args:
        by: The column z.
        method: "scoring" (the default), "paper" or "probit".
        varying: The names of the coefficients that vary, with "Intercept" if one should.
            By default, every regressor but the normalising term and z itself.
        bandwidth: In the units of z. "cv" minimises the cross-validation loss, and "auto"
            steadies that choice with a rule of thumb.
        engine: For method="paper": "exact" (the default there) or "grid".
    """
    require_choice("method", method, ("auto", *_METHODS))
    method, bandwidth = (
        "scoring" if method == "auto" else method,
        check_bandwidth(bandwidth, ("auto", "cv")),
    )
    if not isinstance(by, str) or not isinstance(formula, str):
        raise DataError("The formula must be text, and by= the name of a numeric column.")
    with on_one_device(dtype, device):
        table = as_frame(data)
        as_numbers(select_columns(table, [by])[by].dropna())
        # z rides along as a last column, so that one encoder serves predictions and effects.
        rows = {"weights": weights, "cluster": cluster, "missing": missing}
        sample = build_sample(
            f"{formula} + I(1.0 * `{by}`)", table, intercept=False, leading=by, **rows
        )
        names, z, paper = sample.names[:-1], sample.x[:, -1], method == "paper"
        nodes = modifier.grid(by, z, paper)
        pivot, white = fit.check(sample, len(names), normalize, kappa, max_steps, vcov, engine)
        columns, intercept = _varying_columns(varying, names, pivot, by)
        layout, arranged = arrange(
            sample.x,
            names,
            sample.y,
            sample.weights,
            white.closeness,
            pivot,
            columns,
            intercept,
            z,
            nodes,
        )
        variant = Variant(method, paper and engine != "grid", intercept)
        task = Task(
            variant,
            layout,
            arranged,
            default_settings(variant, sample.nobs, kappa, max_steps or (100 if paper else None)),
        )

        rule, curves = (
            modifier.rule_of_thumb(z),
            [INTERCEPT] * intercept + [names[j] for j in columns],
        )
        width = (
            modifier.cross_validated(task, rule, bandwidth == "auto", progress)
            if isinstance(bandwidth, str)
            else bandwidth
        )
        gaps = modifier.gaps(z, width)
        modifier.review(by, curves, task, width, gaps)
        index = VaryingIndex(len(names), tuple(columns), intercept, len(nodes))
        fields = fit.result_fields(
            sample, task, task.solve(width, fit.start_state(task, start, names)), pivot, index
        )
        details = {
            "Method": _METHODS[method],
            "Varying": f"{', '.join(curves)}, with {by}; the table shows their averages",
            "Bandwidth": f"{width:.4g}" + (f" ({bandwidth})" if isinstance(bandwidth, str) else ""),
            "Stopped": fields["stopped"],
        }
        result = VaryingResult(
            model="Varying coefficients",
            bandwidth=width,
            _by=by,
            _curves=curves,
            _gaps=gaps,
            _rule=rule,
            _details=details,
            **fields,
        )
        return fit.with_errors(result, vcov, draws, seed, progress)
