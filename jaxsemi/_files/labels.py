"""What the value labels of Stata, SPSS and SAS files say about their columns."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._errors import DataWarning, quoted, warn
from jaxsemi._files.missing import Codes

Labels = Mapping[Any, str]

NO_ANSWER = re.compile(
    r"refus|declin|do(es)? ?n.?t know|missing|unknown|inap|skip|no (answer|response)"
    r"|not (appl|ask|answer|stat|sure|avail|ascert|report|in univ)|prefer not|\b(dk|na|n/a|niu)\b",
    re.IGNORECASE,
)
_AMOUNT = re.compile(
    r"\d\+|\b(top|bottom|or (more|less|older|younger|over|under|higher|above)|and (over|above|"
    r"older|up)|(more|less) than|none|zero)",
    re.IGNORECASE,
)
_USUAL_CODE = re.compile(r"-\d+|9+[5-9]|7{2,}|8{2,}")
_MOST_NUMBERED_CATEGORIES = 50


def _repeats_its_code(code: Any, label: str) -> bool:
    return isinstance(code, int | float) and label.strip() == f"{code:g}"


def _is_no_answer(code: float, label: str, unlabelled: np.ndarray) -> bool:
    """By its words, or in any language by a usual code that lies apart from the answers."""
    apart = not unlabelled.min() < code < unlabelled.max()
    usual = apart and bool(_USUAL_CODE.fullmatch(f"{code:.15g}")) and not _AMOUNT.search(label)
    return bool(NO_ANSWER.search(label)) or (usual and not _repeats_its_code(code, label))


def _as_category(column: pd.Series, used: Labels) -> pd.Series:
    levels = list(dict.fromkeys(used.values()))
    if shared := [label for label in levels if list(used.values()).count(label) > 1]:
        warn(
            f"In column {column.name!r}, several values share the label {quoted(shared)}, and "
            "were read as one category.",
            DataWarning,
        )
    return column.map(used).astype(pd.CategoricalDtype(levels, ordered=True))


def _warn_of_codes(suspects: Mapping[tuple[float, str], list[str]]) -> None:
    found = "; ".join(
        f"{code:.15g} ({label!r}) in {quoted(names, 40)}"
        for (code, label), names in suspects.items()
    )
    name = next(iter(suspects.values()))[0]
    codes = [f"{code:.15g}" for (code, _), names in suspects.items() if name in names]
    warn(
        f"Some labelled values look like codes for no answer, but were kept as numbers: {found}. "
        f"To make them missing, pass missing_values={{{name!r}: [{', '.join(codes)}]}}, or "
        f"--missing-values {name}={','.join(codes)} on the command line.",
        DataWarning,
    )


def with_labels(
    table: pd.DataFrame, labels: Mapping[str, Labels], missing: Mapping[str, Codes]
) -> pd.DataFrame:
    """A column becomes a category if each of its values has a label, and is thus no amount."""
    columns: dict[str, pd.Series] = {}
    suspects: dict[tuple[float, str], list[str]] = {}
    mostly_labelled = []
    for name, column in table.items():
        own = {
            code: str(label) for code, label in labels.get(name, {}).items() if str(label).strip()
        }
        declared = [code for code, label in own.items() if missing[name].has_label(label)]
        column = missing[name].cleared(column.mask(column.isin(declared)) if declared else column)
        columns[name] = column
        values = sorted(column.dropna().unique().tolist()) if own else []
        if not (used := {value: own[value] for value in values if value in own}):
            continue
        spelt = [
            value for value in values if value not in used or _repeats_its_code(value, used[value])
        ]
        is_amount = len(values) > _MOST_NUMBERED_CATEGORIES and len(spelt) > len(values) / 2
        if len(used) == len(values) and not is_amount:
            columns[name] = _as_category(column, used)
        elif column.dtype.kind in "iuf":
            codes = [pair for pair in used.items() if _is_no_answer(*pair, np.array(spelt))]
            for pair in codes:
                suspects.setdefault(pair, []).append(name)
            if len(values) - len(spelt) - len(codes) > len(spelt):
                mostly_labelled.append(name)
    if suspects:
        _warn_of_codes(suspects)
    if mostly_labelled:
        warn(
            f"Most values of {quoted(mostly_labelled, 40)} have labels, but not all, so they were "
            f"kept as numbers. For a category, write C({mostly_labelled[0]}) in the formula.",
            DataWarning,
        )
    return pd.DataFrame(columns, table.index)


def stored_codes(
    stored: pd.DataFrame, labelled: pd.DataFrame, labels: Mapping[str, Labels]
) -> dict[str, dict[str, float]]:
    """The number under each label of the columns whose numbers may be amounts.

    Codes that run on from 0 or 1 only number their categories, whatever codes follow for no answer.
    """
    found = {}
    for name, own in labels.items():
        if (
            isinstance(labelled[name].dtype, pd.CategoricalDtype)
            and stored[name].dtype.kind in "iuf"
        ):
            codes = np.sort(
                [code for code in own if isinstance(code, int | float | np.number) and code >= 0]
            )
            steps = np.diff(codes)[: max(len(codes) // 2, 1)]
            used = np.unique(stored[name][labelled[name].notna()])
            by_label = {str(own[code]): float(code) for code in used}
            if len(by_label) == len(used) and not (
                len(codes) and codes[0] <= 1 and all(steps == 1)
            ):
                found[name] = {k: code for k, code in by_label.items() if not NO_ANSWER.search(k)}
    return found
