"""The formats and flags that the command line knows."""

from collections.abc import Callable
from typing import Any

FORMATS = {
    "text": ".txt",
    "json": ".json",
    "csv": ".csv",
    "latex": ".tex",
    "markdown": ".md",
    "html": ".html",
}


def number_or_word(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return None if text == "none" else text


def _listed(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    def comma_separated(text: str) -> Any:
        return text if text == "auto" else [convert(part.strip()) for part in text.split(",")]

    return comma_separated


# Each goes to the estimator's argument of the same name.
MODEL_OPTIONS: dict[str, tuple[Any, str]] = {
    "normalize": (str, "The term whose coefficient is fixed at +1 or -1."),
    "weights": (str, "A column of sampling weights."),
    "cluster": (str, "A column of clusters."),
    "strata": (str, "A column of a survey's strata."),
    "lonely_psu": (
        str,
        "For a one-cluster stratum: fail, certainty, remove, adjust or average.",
    ),
    "frequencies": (str, "A column of how many identical rows each row stands for."),
    "trials": (number_or_word, "A column or a number; the outcome counts successes out of it."),
    "vcov": (str, "The kind of standard errors."),
    "bandwidth": (number_or_word, "A number, 'auto' or 'cv'."),
    "kernel": (str, "Such as gaussian, triweight or gaussian4."),
    "smoother": (str, "guided, linear or constant."),
    "trim": (number_or_word, "A share of each tail, a true/false column, 'auto' or 'none'."),
    "engine": (str, "auto, exact or grid."),
    "method": (str, "The estimator's variant."),
    "bounds": (_listed(float), "LOW,HIGH for every free coefficient."),
    "time_limit": (float, "Seconds allowed for a proof."),
    "outcomes": (str, "The first stage, such as 'y1 + y2 ~ x'."),
    "first_stage": (str, "The endogenous regressor and its instruments, such as 'w ~ z'."),
    "selected": (str, "The selection equation, such as 'works ~ z + x'."),
    "second": (str, "The second index's terms, such as 'z1 + z2'."),
    "second_stage": (str, "max_score or smoothed_score."),
    "bid": (str, "The column of bids, or FIRST,SECOND with a follow-up."),
    "zero": (str, "A column that marks those who would pay nothing."),
    "levels": (_listed(str), "The outcome's levels, lowest first, with commas between."),
    "lower": (number_or_word, "The lower limit: a number, a column or 'none'. By default 0."),
    "upper": (number_or_word, "The upper limit: a number or a column."),
    "event": (str, "A column that is 1 where a spell ended, and 0 where it was cut short."),
    "coefficients": (str, "klein_spady, least_squares or one_step."),
    "group": (str, "The column that identifies people."),
    "sizes": (_listed(int), "U,ERROR numbers of splines, or 'auto'."),
    "degree": (int, "The splines' degree."),
    "by": (str, "The column with which the coefficients change."),
    "varying": (_listed(str), "The terms that vary, with commas between."),
    "draws": (int, "The number of resamples behind the default intervals."),
    "max_steps": (int, "The most steps of the solver."),
    "seed": (int, "For anything random."),
    "missing": (str, "drop or raise."),
    "dtype": (str, "float64 or float32."),
    "device": (str, "cpu or gpu."),
}
READER_OPTIONS: dict[str, tuple[Any, str]] = {
    "encoding": (str, "The file's encoding, such as cp1250."),
    "delimiter": (str, "The character between cells, or 'tab'."),
    "decimal": (str, "The decimal mark, '.' or ','."),
    "sheet": (str, "The name of an Excel sheet, or of a table in a SAS transport file."),
    "header_line": (int, "The line that holds the column names."),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
