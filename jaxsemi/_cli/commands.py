"""The commands and their options."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxsemi as js

ESTIMATORS = (
    "sls", "klein-spady", "probit", "logit", "smoothed-score", "max-score", "two-stage-score",
    "valuation", "turnbull", "turnbull-intervals", "panel-sieve", "wang-zhou",
    "varying-coefficients",
)  # fmt: skip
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
    "weights": (str, "A column of weights; for sls, also 'efficient'."),
    "cluster": (str, "A column of clusters."),
    "vcov": (str, "The kind of standard errors."),
    "bandwidth": (number_or_word, "A number, 'auto' or 'cv'."),
    "kernel": (str, "Such as gaussian, triweight or gaussian4."),
    "smoother": (str, "linear or constant."),
    "trim": (number_or_word, "A share of each tail, a true/false column, 'auto' or 'none'."),
    "engine": (str, "auto, exact or grid."),
    "method": (str, "The variant of max-score, valuation or varying-coefficients."),
    "bounds": (_listed(float), "max-score: LOW,HIGH for every free coefficient."),
    "time_limit": (float, "max-score: seconds allowed for a proof."),
    "outcomes": (str, "two-stage-score: the first stage, such as 'y1 + y2 ~ x'."),
    "first_stage": (str, "two-stage-score: kernel or ols."),
    "second_stage": (str, "two-stage-score: max_score or smoothed_score."),
    "bid": (str, "valuation: the column of bids."),
    "coefficients": (str, "valuation: klein_spady, least_squares or one_step."),
    "group": (str, "panel-sieve: the column that identifies people."),
    "sizes": (_listed(int), "panel-sieve: U,ERROR numbers of splines, or 'auto'."),
    "degree": (int, "panel-sieve: the splines' degree."),
    "by": (str, "varying-coefficients: the column z."),
    "varying": (_listed(str), "varying-coefficients: the terms that vary, with commas between."),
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
    "sheet": (str, "The name of an Excel sheet."),
    "header_line": (int, "The line that holds the column names."),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _options(command: Any) -> Any:
    for name, (kind, text) in reversed({**MODEL_OPTIONS, **READER_OPTIONS}.items()):
        command = click.option(flag(name), type=kind, help=text, metavar="VALUE")(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(js.__version__)
def jaxsemi() -> None:
    """Semiparametric binary choice and single-index models."""


@jaxsemi.command()
def demo() -> None:
    """Fit Klein-Spady beside a probit, on the mroz data."""
    from jaxsemi._cli.demo import run_demo

    run_demo()


@jaxsemi.command(epilog=f"ESTIMATOR is one of: {', '.join(ESTIMATORS)}.")
@click.argument("estimator", type=click.Choice(ESTIMATORS), metavar="ESTIMATOR")
@click.argument("formula")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@click.option(
    "--format",
    "form",
    type=click.Choice(list(FORMATS)),
    help="By default, from --output's ending, or text.",
)
@click.option("--output", "-o", type=click.Path(path_type=Path), help="Write the table to a file.")
@click.option(
    "--predictions", type=click.Path(path_type=Path), help="Write each row's prediction as CSV."
)
@click.option(
    "--effects", type=click.Path(path_type=Path), help="Write average marginal effects as CSV."
)
@click.option("--plot", type=click.Path(path_type=Path), help="Write the plot as PNG, PDF or SVG.")
@click.option("--bootstrap", type=int, metavar="DRAWS", help="Use bootstrap intervals.")
@click.option("--log", is_flag=True, help="valuation: model the log of the threshold.")
@_options
@click.option(
    "--missing-values",
    multiple=True,
    metavar="[COLUMN=]CODES",
    help="Codes for no answer, such as 99,-9 or educ=98,99. May be repeated.",
)
def fit(**arguments: Any) -> None:
    """Fit a model to a CSV, TSV, Excel, Stata, SPSS, SAS or Parquet file.

    For example: jaxsemi fit klein-spady "works ~ experience + age" survey.csv

    FORMULA is evaluated as Python. For turnbull-intervals it is "LOWER ~ UPPER".
    """
    from jaxsemi._cli.fitting import run_fit

    run_fit(**arguments)
