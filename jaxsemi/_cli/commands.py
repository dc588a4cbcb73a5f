"""The commands and their options."""

from pathlib import Path
from typing import Any

import click

import jaxsemi as js
from jaxsemi._cli.fit_help import BY_COMMAND, FitCommand
from jaxsemi._cli.flags import FORMATS, MODEL_OPTIONS, READER_OPTIONS, flag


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


@jaxsemi.command(cls=FitCommand)
@click.argument("estimator", type=click.Choice(list(BY_COMMAND)), metavar="ESTIMATOR")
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
@click.option("--log", is_flag=True, help="Model the log of the threshold.")
@click.option("--top", type=float, metavar="AMOUNT", help="Add the mean truncated here.")
@click.option("--nest", is_flag=True, help="Each stratum numbers its own clusters afresh.")
@click.option("--monotone", is_flag=True, help="Make the link monotone.")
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

    FORMULA is evaluated as Python. `jaxsemi fit ESTIMATOR --help` gives an example for that
    estimator, and explains its options.
    """
    from jaxsemi._cli.fitting import run_fit

    run_fit(**arguments)
