"""The commands and their options."""

from pathlib import Path
from typing import Any

import click

import jaxsemi as js
from jaxsemi._cli.fit_help import BY_COMMAND, FitCommand
from jaxsemi._cli.flags import FORMATS, MODEL_OPTIONS, READER_OPTIONS, flag


def _options(command: Any) -> Any:
    """Those of the models and of the file, which every command that fits has."""
    options = [
        click.option("--bootstrap", type=int, metavar="DRAWS", help="Use bootstrap intervals."),
        click.option("--log", is_flag=True, help="Model the log of the threshold."),
        click.option("--nest", is_flag=True, help="Each stratum numbers its own clusters afresh."),
        click.option("--monotone", is_flag=True, help="Make the link monotone."),
        click.option("--truncated", is_flag=True, help="Rows beyond the limits were not sampled."),
        click.option(
            "--predict", metavar="KIND[=VALUES]", help="What predictions and effects are of."
        ),
        *(
            click.option(flag(name), type=kind, help=text, metavar="VALUE")
            for name, (kind, text) in {**MODEL_OPTIONS, **READER_OPTIONS}.items()
        ),
        click.option(
            "--missing-values",
            multiple=True,
            metavar="[COLUMN=]CODES",
            help="Codes for no answer, such as 99,-9 or educ=98,99. May be repeated.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


_format = click.option(
    "--format",
    "form",
    type=click.Choice(list(FORMATS)),
    help="By default, from --output's ending, or text.",
)
_output = click.option(
    "--output", "-o", type=click.Path(path_type=Path), help="Write the table to a file."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(js.__version__)
def jaxsemi() -> None:
    """Semiparametric binary choice and single-index models."""


@jaxsemi.command()
def demo() -> None:
    """Fit Klein-Spady beside a probit, on the mroz data."""
    from jaxsemi._cli.demo import run_demo

    run_demo()


@jaxsemi.command(cls=FitCommand)
@click.argument("estimator", type=click.Choice(list(BY_COMMAND)), metavar="ESTIMATOR")
@click.argument("formula")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@_format
@_output
@click.option(
    "--predictions", type=click.Path(path_type=Path), help="Write each row's prediction as CSV."
)
@click.option(
    "--effects", type=click.Path(path_type=Path), help="Write average marginal effects as CSV."
)
@click.option("--plot", type=click.Path(path_type=Path), help="Write the plot as PNG, PDF or SVG.")
@click.option("--top", type=float, metavar="AMOUNT", help="Add the mean truncated here.")
@_options
def fit(**arguments: Any) -> None:
    """Fit a model to a CSV, TSV, Excel, Stata, SPSS, SAS or Parquet file.

    For example: jaxsemi fit klein-spady "works ~ experience + age" survey.csv

    FORMULA is evaluated as Python. `jaxsemi fit ESTIMATOR --help` gives an example for that
    estimator, and explains its options.
    """
    from jaxsemi._cli.fitting import run_fit

    run_fit(**arguments)


@jaxsemi.command()
@click.argument("estimators")
@click.argument("formula")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--also", multiple=True, metavar="FORMULA", help="More columns, for this formula.")
@click.option(
    "--show",
    type=click.Choice(["coefficients", "effects", "margins", "contrasts"]),
    help="By default coefficients.",
)
@click.option("--at", multiple=True, metavar="NAME=VALUES", help="As in age=30,50 or age=30:60:7.")
@click.option("--over", metavar="COLUMNS", help="Average within their groups.")
@click.option("--contrast", multiple=True, metavar="NAME=FROM,TO", help="Or a category's name.")
@click.option("--variables", metavar="NAMES", help="Those whose effects are shown.")
@click.option("--effect", type=click.Choice(["dydx", "eyex", "dyex", "eydx"]), help="Its kind.")
@click.option("--others", type=click.Choice(["observed", "mean"]), help="The variables not set.")
@click.option("--hypothesis", metavar="KIND", help="pairwise, reference or sequential.")
@click.option("--regressors", type=click.Choice(["fixed", "sampled"]), help="For the errors.")
@click.option("--equations", is_flag=True, help="Add each model's other equation.")
@click.option("--rows", metavar="NAMES", help="The rows to show, in order.")
@click.option("--omit", metavar="NAMES", help="The rows to leave out.")
@click.option("--label", multiple=True, metavar="NAME=TEXT", help="Rename a variable or a line.")
@click.option("--headings", metavar="TEXTS", help="Of the columns, with commas between.")
@click.option("--digits", type=int, help="The number of decimals.")
@click.option("--stars", is_flag=True, help="Mark p < 0.1, 0.05 and 0.01.")
@click.option("--below", metavar="KINDS", help="Any of std_error, interval and p_value; or none.")
@click.option("--statistics", metavar="NAMES", help="As in 'Observations,Log-likelihood'.")
@click.option("--alpha", type=float, help="One minus the intervals' level.")
@click.option("--caption", metavar="TEXT", help="Make the LaTeX a captioned table.")
@_format
@_output
@_options
def compare(**arguments: Any) -> None:
    """Fit several models, and set their coefficients, effects or margins side by side.

    For example: jaxsemi compare probit,klein-spady "works ~ educ + age" survey.csv --show effects

    ESTIMATORS are those of `jaxsemi fit`, with commas between; "baseline" stands for the usual
    model of the one before it. Each takes those options that apply to it. FORMULA is evaluated as
    Python.
    """
    from jaxsemi._cli.comparing import run_compare

    run_compare(**arguments)
