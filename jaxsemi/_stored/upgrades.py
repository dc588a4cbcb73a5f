"""From records of formats 1 to 7 whose fields have since changed, to today's."""

from typing import Any

from jaxsemi._models.valuation.threshold import Curve
from jaxsemi.pure._intervals.model import LocationScale, Spline

_RENAMED = {
    "valuation/step law": {"witnesses": "trials"},
    "valuation/cell law": {"witnesses": "trials"},
    "valuation/interval problem": {"doubt": "penalty_variance"},
}


def upgraded_record(record: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A record of today's format comes back as it is."""
    fields = {_RENAMED.get(record, {}).get(name, name): value for name, value in fields.items()}
    match record, fields:
        case "valuation/acceptance", {"error": str(error)}:
            families = {"spline": Spline(fields.pop("knots", 0)), "curve": Curve()}
            fields["error"] = families.get(error, LocationScale(error))
        case "valuation/shifted law", {"sample": sample}:  # whose first column was for a bid
            kept: dict[str, Any] = {
                k: fields[k] for k in ("acceptance", "params", "factors") if k in fields
            }
            fields = {"covariates": sample.x[:, 1:], "sampling": sample.sampling, **kept}
        case "valuation/semiparametric", {"method": method}:
            del fields["method"]
            record = record if method == "curve" else f"valuation/{method.replace('_', ' ')}"
        case "second index/stacked linear", {"inner": inner, "kept": columns}:
            record, fields = "second index/linear response", {**vars(inner), "columns": columns}
    return record, fields
