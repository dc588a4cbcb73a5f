"""A feature of the threshold's distribution in each group, and the groups' differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxsemi._data.groups import read_groups
from jaxsemi._errors import DataError, recorded_warnings
from jaxsemi._inference.joint import Statistic, joint_estimates
from jaxsemi._report.differences import linear_combinations
from jaxsemi._report.estimate_table import labelled, recorded
from jaxsemi._report.result import Result

InGroup = Callable[[np.ndarray], tuple[pd.DataFrame, Statistic]]
"""From a group's rows to its table, and to a statistic that moves as its estimate does."""


def by_group(
    fit: Result, name: str, in_group: InGroup, at: Any, by: Any, hypothesis: Any, alpha: float
) -> pd.DataFrame:
    """Each group's error and interval are made as the population's are.

    Those of a quantile come from inverting a band, so influence gives only the correlations.
    """
    if by is None or at is not None:
        raise DataError(
            "hypothesis= compares the groups of by=, and those are averaged over their own people. "
            "Give by=, and omit at=."
        )
    groups, inference = read_groups(fit._sample, by), fit._inference
    with recorded_warnings() as notes:
        found = [in_group(groups.codes == code) for code in range(len(groups.labels))]
    tables, statistics = zip(*found, strict=True)
    table, keys, heading = pd.concat(tables), groups.labels, tables[0].columns.name
    joint = joint_estimates(statistics, inference, len(keys))
    joint = joint.with_errors(table["std_error"].to_numpy())
    joint = joint._replace(values=table["estimate"].to_numpy(), gradients=np.zeros((len(keys), 0)))
    title = f"{heading or name} of the threshold, by group"
    if hypothesis is not None:
        matrix, keys = linear_combinations(hypothesis, keys)
        # A difference is unbounded if a group's own interval is.
        unbounded = (matrix != 0) @ np.isinf(table[["lower", "upper"]].to_numpy()).any(axis=1)
        joint, title = joint.combined(matrix), f"differences in the {title}"
        joint.covariance[unbounded, unbounded] = np.inf
        table = joint.table(inference, alpha)
    source = fit._source(title[0].upper() + title[1:], alpha)
    table = labelled(table, keys).rename_axis(columns=heading)
    return recorded(table, source._replace(notes=source.notes + notes), joint, inference)
