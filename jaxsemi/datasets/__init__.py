"""Small real data sets for examples. CREDITS.md, beside the data, says whose they are."""

from importlib.resources import files as _files

import pandas as _pd

from jaxsemi._errors import require_choice as _require_choice

__all__ = ["load"]

_SOURCES = {
    "mroz": "Mroz (1987), Econometrica 55, 765-799; as distributed with Wooldridge's textbook",
    "wage1": "1976 Current Population Survey; as distributed with Wooldridge's textbook",
}


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a data set, with its credit in `.attrs["source"]`.

    "mroz": the labour force participation of 753 married women in 1975.
    "wage1": the wages of 526 workers in 1976.
    """
    _require_choice("name", name, _SOURCES)
    with (_files(__name__) / f"{name}.csv").open("rb") as file:
        data = _pd.read_csv(file)
    data.attrs["source"] = _SOURCES[name]
    return data
