"""The modules and names that pickles of format 1 refer to."""

import sys
from collections import namedtuple
from functools import cache, partial
from types import ModuleType
from typing import Any

from jaxsemi._models.parametric.result import KnownLink
from jaxsemi._models.single_index.link_curve import LinearIndex
from jaxsemi._stored.format1 import Old, OldDistribution, OldRecord, OldResult
from jaxsemi._stored.records import FORMERLY, class_of

# By module, the classes whose fields are unchanged, as "name" or "old name:new name".
_UNCHANGED = {
    "_results.iterative": "ErrorDistribution MonotoneLink",
    "_results.kernel_law": "KernelLaw",
    "_results.kernel_link": "KernelLink",
    "_results.panel": "Posterior",
    "_results.response": "ParametricResponse",
    "_results.tables": "Table TableText",
    "_results.turnbull": "StepLaw",
    "_results.varying": "VaryingIndex",
    "_estimators.iterative.core": "Settings State Variant",
    "_estimators.iterative.errors": "Between",
    "_estimators.iterative.local": "Coefficients:Curves",
    "_estimators.iterative.task": "Layout:CurveLayout Solved",
    "_estimators.panel.core": "Resolution Shape:SieveShape",
    "_estimators.panel.report": "Units",
    "_estimators.single_index.index": "Index",
    "_estimators.single_index.task": "Point",
    "_estimators.threshold.bids": "KnownDensity EstimatedDensity",
    "_estimators.threshold.coefficients": "Coefficients:ShiftEstimate LeastSquares "
    "_Surplus:Surplus _NoCoefficients:NothingToRefit",
    "_estimators.turnbull": "_Answers:Answers",
    "_estimators.turnbull_intervals": "_Intervals:Intervals",
    "objectives._sieve": "PanelModel",
    "objectives._threshold": "Shift",
}
_OTHERS = {
    "_results": "base distribution parametric score shifted_law single_index two_stage valuation",
    "_estimators": "klein_spady parametric sls valuation iterative.fit panel.people "
    "score.cube_root score.first_stage score.fit score.problem score.smooth "
    "single_index.refits threshold.families threshold.semiparametric",
}
_REPLACED = {
    "linear": LinearIndex(),
    "_probit": KnownLink("probit"),
    "_logit": KnownLink("logit"),
    "Distribution": OldDistribution,
    **{
        name: type(name, (OldRecord,), {})
        for name in ("Acceptance", "Semiparametric", "ShiftedLaw")
    },
    "Criterion": namedtuple("Criterion", "name row_loss curvature constant"),
    "Rows": namedtuple("Rows", "varying constant y weights near place nodes"),
}


@cache
def _meaning(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    for entry in _UNCHANGED.get(module, "").split():
        if name == entry.partition(":")[0]:
            return class_of(FORMERLY[entry.rpartition(":")[2]])
    if name in _REPLACED:
        return _REPLACED[name]
    return type(name, (OldResult if name.endswith("Result") else Old,), {"home": module})


def register() -> None:
    others = (f"{package}.{name}" for package, names in _OTHERS.items() for name in names.split())
    for module in (*_UNCHANGED, *others):
        sys.modules[f"jaxsemi.{module}"] = stand_in = ModuleType(f"jaxsemi.{module}")
        vars(stand_in)["__getattr__"] = partial(_meaning, module)
