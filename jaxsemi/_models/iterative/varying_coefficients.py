"""Binary choice with coefficients that vary with z (Tanaka and Hoshino, 2012)."""

from dataclasses import dataclass, replace
from typing import Unpack

from jaxsemi._data.amounts import with_amounts
from jaxsemi._data.formula import INTERCEPT
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.table import as_frame, as_numbers, get_column
from jaxsemi._errors import DataError, require_choice, suggestion
from jaxsemi._models.iterative import modifier
from jaxsemi._models.iterative.problem import (
    IterativeProblem,
    arrange,
    default_settings,
    published_settings,
)
from jaxsemi._models.iterative.procedure import IterativeOptions
from jaxsemi._models.iterative.programs import NORMAL, PUBLISHED, Variant
from jaxsemi._models.iterative.varying_result import VaryingIndex, VaryingResult
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import check_bandwidth, estimate
from jaxsemi._types import Data, Start

MAX_VARYING = 20
_METHODS = {
    "scoring": "local scoring with a smoothed isotonic distribution",
    "paper": "equation 2.9 of Tanaka and Hoshino",
    "probit": "local probit",
    "paper_probit": "equation 2.12 of Tanaka and Hoshino",
}


def _varying_columns(
    varying: str | list[str] | None, names: list[str], pivot: int, by: str
) -> tuple[list[int], bool]:
    """The columns whose coefficients vary, and whether an intercept does."""
    free = [name for name in names if name != names[pivot]]
    chosen = [name for name in free if name != by] if varying is None else varying
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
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


@dataclass(frozen=True, kw_only=True)
class VaryingOptions(IterativeOptions):
    by: str
    method: str
    varying: str | list[str] | None
    bandwidth: float | str

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        if not isinstance(self.by, str) or not isinstance(formula, str):
            raise DataError("The formula must be text, and by= the name of a numeric column.")
        table = with_amounts(as_frame(data), [self.by])
        as_numbers(get_column(table, self.by).dropna())
        # z rides along as a last column, so that one encoder serves predictions and effects.
        formula = f"{formula} + I(1.0 * `{self.by}`)"
        return build_sample(formula, table, rows, intercept=False, reserved=[self.by])

    def fit(self, sample: Sample) -> VaryingResult:
        require_choice("method", self.method, ("auto", *_METHODS))
        method = self.method.replace("auto", "scoring")
        bandwidth = check_bandwidth(self.bandwidth, ("auto", "cv"))
        names, z, paper, by = sample.names[:-1], sample.x[:, -1], method == "paper", self.by
        idle = {"engine": not paper and self.engine == "exact", "kappa": method in NORMAL}
        self.unused(f"with method={method!r}", *(name for name in idle if idle[name]))
        nodes = modifier.grid(by, z, sample.counts, method in PUBLISHED)
        pivot, white = self.checked(sample, len(names))
        columns, intercept = _varying_columns(self.varying, names, pivot, by)
        lead_varies = method == "paper_probit"
        layout, rows = arrange(
            sample, white.closeness, pivot, columns, intercept, nodes, lead_varies
        )
        variant = Variant(method, paper and self.engine != "grid", intercept)
        size = sample.sampling.size
        if method in PUBLISHED:
            settings = published_settings(layout, size, self.kappa, self.max_steps)
        else:
            settings = default_settings(variant, size, self.kappa, self.max_steps)
        problem = IterativeProblem(variant, layout, rows, settings, size)

        rule, width = modifier.rule_of_thumb(z, sample.sampling), bandwidth
        if isinstance(width, str):
            width = modifier.cross_validated(problem, rule, width == "auto", self.progress)
        curves = [INTERCEPT] * intercept + [names[j] for j in columns]
        gaps = modifier.gaps(z, width)
        modifier.review(by, curves + [names[pivot]] * lead_varies, problem, width, gaps)
        fit = self.solve(
            sample, problem, width, VaryingIndex(len(names), tuple(columns), intercept, len(nodes))
        )
        details = {
            "Method": _METHODS[method],
            "Varying": f"{', '.join(curves)}, with {by}; the table shows their averages",
            "Bandwidth": f"{width:.4g}" + (f" ({bandwidth})" if isinstance(bandwidth, str) else ""),
            **fit._details,
        }
        fit = replace(fit, model="Varying coefficients", bandwidth=width, _details=details)
        return VaryingResult(**vars(fit), _by=by, _curves=curves, _gaps=gaps, _rule=rule)


@with_shared_keywords
def varying_coefficients(
    formula: str,
    data: Data,
    *,
    by: str = "z",
    method: str = "auto",
    varying: str | list[str] | None = None,
    bandwidth: float | str = "auto",
    normalize: str | None = None,
    engine: str = "auto",
    kappa: float | None = None,
    start: Start = None,
    max_steps: int | None = None,
    vcov: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> VaryingResult:
    """Fit y = 1{x1 + x . beta(z) > error}, with the curves and the error's distribution unknown.

    Arguments not listed are those of `wang_zhou`.

    Args:
        by: The column z.
        method: "scoring" (the default), or "probit" for a normal error. "paper" and
            "paper_probit" are equations 2.9 and 2.12 as published, with their stopping rule.
        varying: The names of the coefficients that vary, with "Intercept" if one should.
            By default, every regressor but the normalising term and z itself.
        bandwidth: In the units of z. "cv" minimises the cross-validation loss, and "auto"
            steadies that choice with a rule of thumb.
        engine: For method="paper": "exact" (the default there) or "grid".
    """
    options = VaryingOptions(
        by=by,
        method=method,
        varying=varying,
        bandwidth=bandwidth,
        normalize=normalize,
        engine=engine,
        kappa=kappa,
        start=start,
        max_steps=max_steps,
        vcov=vcov,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    return estimate(varying_coefficients, options, formula, data, **shared)
