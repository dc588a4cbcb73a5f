"""What `jaxsemi fit` writes, and writing it safely."""

import json
import math
import os
import re
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsemi._errors import DataError, NoEstimateError


def _inert(label: Any) -> Any:
    """Keeps a spreadsheet from running a user's name as a formula."""
    return (
        f"'{label}"
        if isinstance(label, str) and label.startswith(("=", "+", "-", "@", "\t", "\r"))
        else label
    )


def csv(frame: pd.DataFrame) -> str:
    names = [name or "row" for name in frame.index.names]
    labelled = frame.rename(index=_inert, columns=_inert).rename_axis(names)
    return labelled.to_csv(lineterminator="\n")


def table(fit: Any, form: str) -> str:
    if form == "csv":
        return csv(fit._summary_rows(0.05).rename_axis("term"))
    return getattr(fit.summary(), f"to_{form}")() + "\n"


def comparison(table: Any, form: str, caption: str | None) -> str:
    if form == "latex":
        return str(table.to_latex(caption=caption)) + "\n"
    if form != "csv":
        return str(getattr(table, f"to_{form}")()) + "\n"
    own = table._table
    lines = [own.header, *own.rows, *([note] for note in (own.title, *own.notes))]
    cells = [[c if re.fullmatch(r"-[\d.e+-]+\**", c) else _inert(c) for c in row] for row in lines]
    return pd.DataFrame(cells).to_csv(header=False, index=False, lineterminator="\n")


def record(fit: Any, estimator: str, formula: str) -> dict[str, Any]:
    intervals = fit.conf_int()
    endless = intervals.abs() == math.inf
    found = {
        "estimator": estimator,
        "formula": formula,
        **{name: getattr(fit, name) for name in ("nobs", "converged", "objective", "bandwidth")},
        **{name: getattr(fit, name).to_dict() for name in ("params", "bse", "pvalues")},
        "conf_int": intervals.to_dict("index"),
        # JSON has no infinity, so such an end is null, like that of a fixed coefficient.
        "unbounded": {name: list(row.index[row]) for name, row in endless.iterrows() if row.any()},
        **{
            name: getattr(fit, name)
            for name in ("score", "certified", "gap", "method", "sizes", "stopped", "first_stage_f")
            if hasattr(fit, name)
        },
    }
    for name in ("mean", "median"):
        if hasattr(fit, name):
            with suppress(NoEstimateError):  # as when the mean is infinite
                found[name] = getattr(fit, name)().iloc[0].to_dict()
    if hasattr(fit, "_features"):
        features = fit._features(0.05)
        found["mean_name"] = features.index[0]
        found["summaries"] = features.to_dict("index")
        if (test := fit._follow_up_if_any) is not None:
            found["follow_up_test"] = test._asdict()
    if hasattr(fit, "_equations"):
        found |= {name: table.to_dict("index") for name, table in fit._equations(0.05).items()}
    if hasattr(fit, "_test_results"):
        found["tests"] = [test._asdict() for test in fit._test_results.values()]
    for name in ("moments", "treatment_effects", "correlation"):
        if hasattr(fit, name):
            found[name] = getattr(fit, name)().to_dict("index")
    if hasattr(fit, "curve"):
        curve = fit.curve()
        found["curve"] = {"z": list(curve.index), "coefficients": curve.to_dict("list")}
    return found


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(found: dict[str, Any]) -> str:
    return json.dumps(_finite(found), indent=2, allow_nan=False) + "\n"


def check_destinations(source: Path, paths: list[Path]) -> None:
    """Refuse before fitting what could not, or must not, be written."""
    for position, path in enumerate(paths):
        if path.exists() and source.exists() and path.samefile(source):
            raise DataError(
                f"{str(path)!r} is the input file, which is never overwritten. Choose another name."
            )
        if path.resolve() in (other.resolve() for other in paths[:position]):
            raise DataError(
                f"Two outputs are both named {str(path)!r}. Choose another name for one."
            )
        if (path.exists() and not path.is_file()) or not os.access(
            path.resolve().parent, os.W_OK | os.X_OK
        ):
            raise DataError(
                f"Cannot write {str(path)!r}. Name a plain file in a folder that exists and is "
                "writable."
            )


def write_all(files: dict[Path, bytes]) -> None:
    """Each file appears whole or not at all, and none appears until all are ready."""
    drafts = {
        path.resolve(): path.resolve().with_name(f".{uuid.uuid4().hex}.tmp") for path in files
    }
    try:
        for draft, content in zip(drafts.values(), files.values(), strict=True):
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
