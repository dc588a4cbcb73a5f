"""Tables of margins and effects as plain DataFrames, which carry their covariance in `attrs`."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsemi._errors import DataError
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._inference.hypotheses import joint_test
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.joint import JointEstimates
from jaxsemi._limits import MAX_ESTIMATES

_KEY = "jaxsemi"


class Source(NamedTuple):
    """What a table is, and where it came from: all that `compare` prints around it."""

    title: str
    model: str
    outcome: str
    variables: list[str]
    errors: str
    alpha: float
    statistics: dict[str, Any]
    notes: list[str]


def _fingerprint(inference: Inference) -> int:
    numbers = np.append(inference.estimate.values, inference.uncertainty.covariance.diagonal())
    return zlib.crc32(numbers.astype("<f8").tobytes())


def _row_keys(table: pd.DataFrame) -> list[str]:
    """A row is known by its number and its error, which outlast new labels and a new order."""
    return [str(row) for row in table[["estimate", "std_error"]].to_numpy(float).tolist()]


def labelled(table: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    several = keys.shape[1] > 1
    return table.set_axis(pd.MultiIndex.from_frame(keys) if several else pd.Index(keys.iloc[:, 0]))


def recorded(
    table: pd.DataFrame, source: Source, joint: JointEstimates | None, inference: Inference
) -> pd.DataFrame:
    """The record is one string, as pandas copies `attrs` at every step and writes them as JSON."""
    record: dict[str, Any] = {"source": source, "fit": _fingerprint(inference)}
    if joint is not None:
        numbers = np.hstack([joint.covariance, joint.gradients]).astype("<f8")
        record |= {"rows": _row_keys(table), "labels": [*map(str, table.index)]}
        record["numbers"] = b64encode(numbers.tobytes()).decode()
    table.attrs[_KEY] = json.dumps(record)
    return table


def _record(table: pd.DataFrame) -> dict[str, Any]:
    if _KEY not in table.attrs or not {"estimate", "std_error"} <= set(table.columns):
        raise DataError(
            "This table is not one that margins, contrasts or marginal_effects returned, or a "
            "valuation by group. Pass such a table, or some of its rows, with all its columns."
        )
    return dict(json.loads(table.attrs[_KEY]))


def source_of(table: pd.DataFrame) -> Source:
    return Source(*_record(table)["source"])


def _joint(table: pd.DataFrame, inference: Inference) -> JointEstimates:
    record = _record(table)
    if record["fit"] != _fingerprint(inference):
        raise DataError("This table is of another fit. Ask the fit that made it.")
    if "rows" not in record:
        raise DataError(
            f"A table of more than {MAX_ESTIMATES:,} rows has no covariance. Ask for fewer rows."
        )
    count, rows = len(record["rows"]), _row_keys(table)
    places = dict(zip(record["rows"], range(count), strict=True))
    # Rows with equal numbers are told apart by their labels.
    exact = dict(zip(zip(record["rows"], record["labels"], strict=True), range(count), strict=True))
    if not rows or not set(rows) <= set(places):
        raise DataError(
            "The table is empty, or its numbers have been changed. Pass rows as they were returned."
        )
    order = [exact.get((r, str(k)), places[r]) for r, k in zip(rows, table.index, strict=True)]
    numbers = np.frombuffer(b64decode(record["numbers"]), "<f8").reshape(count, -1)[order]
    return JointEstimates(table["estimate"].to_numpy(), numbers[:, order], numbers[:, count:])


def covariance_of_rows(table: pd.DataFrame, inference: Inference) -> pd.DataFrame:
    return pd.DataFrame(_joint(table, inference).covariance, table.index, table.index)


def test_of_rows(table: pd.DataFrame, inference: Inference) -> HypothesisTest:
    joint = _joint(table, inference)
    text = f"all {len(table)} rows are zero" if len(table) > 1 else "the estimate is zero"
    drawn = table["p_value"].item() if len(table) == 1 and "p_value" in table else None
    return joint_test(inference, text, joint, drawn)
