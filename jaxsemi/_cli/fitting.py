"""`jaxsemi fit`, from its arguments to its output."""

import inspect
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import jaxsemi as js
from jaxsemi._cli import outputs
from jaxsemi._cli.flags import FORMATS, MODEL_OPTIONS, READER_OPTIONS, flag, number_or_word
from jaxsemi._errors import NoColumnError
from jaxsemi._estimators import ESTIMATORS
from jaxsemi._extras import import_extra
from jaxsemi._files.missing import EVERY_COLUMN
from jaxsemi._files.reader import read_with_lines
from jaxsemi._types import STORED_CODES

_PLOT_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def _given(names: Any, options: dict[str, Any]) -> dict[str, Any]:
    source = click.get_current_context().get_parameter_source
    return {
        name: options[name]
        for name in names
        if source(name) is not click.core.ParameterSource.DEFAULT
    }


def _missing_codes(flags: tuple[str, ...]) -> dict[str, list[str]] | None:
    """From flags such as "99,-9" and "educ=98,99,age=-1", the codes by column."""
    codes: dict[str, list[str]] = {}
    for text in flags:
        column = EVERY_COLUMN
        for item in re.split("[,;]", text):
            named, _, code = item.rpartition("=")
            column = named.strip() or column
            codes.setdefault(column, []).append(code)
    return codes or None


def keywords_of(estimator: str) -> dict[str, inspect.Parameter]:
    """The arguments that a flag may give."""
    parameters = inspect.signature(getattr(js, estimator.replace("-", "_"))).parameters
    return {name: own for name, own in parameters.items() if own.kind is own.KEYWORD_ONLY}


def _checked(estimator: str, settings: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The function and its arguments. A seed that it does not take is for the bootstrap."""
    function = getattr(js, estimator.replace("-", "_"))
    parameters = keywords_of(estimator)
    settings = {k: v for k, v in settings.items() if k != "seed" or k in parameters}
    if "predict" in ESTIMATORS[function.__name__].options.split():
        settings.pop("predict", None)  # it is for the result
    for name in settings:
        if name not in parameters:
            raise click.UsageError(f"{flag(name)} does not apply to {estimator}.")
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in settings:
            raise click.UsageError(f"{estimator} needs {flag(name)}.")
    return function, settings


def _fit(function: Any, formula: str, data: Any, settings: dict[str, Any]) -> Any:
    if "bid" in settings and settings["bid"] not in data:
        names = [name.strip() for name in settings["bid"].split(",")]
        settings = {**settings, "bid": names if len(names) > 1 else settings["bid"]}
    if function is not js.turnbull_intervals:
        return function(formula, data, **settings)
    limits = [name.strip().strip("`") for name in re.split("[~,+]", formula)]
    if len(limits) != 2:
        raise click.UsageError(
            'For turnbull-intervals, FORMULA names two columns: "LOWER ~ UPPER".'
        )
    return function(limits[0], limits[1], data, **settings)


def _fit_in_any_case(function: Any, formula: str, data: Any, settings: dict[str, Any]) -> Any:
    """The fit and its table, in which a column takes the case that the user wrote it in."""
    asked: set[str] = set()
    while True:
        try:
            return _fit(function, formula, data, settings), data
        except NoColumnError as error:
            alike = [name for name in data.columns if str(name).lower() == error.name.lower()]
            if len(alike) != 1 or alike[0] in asked:
                raise
            asked.add(error.name)
            codes = data.attrs.get(STORED_CODES, {})
            codes[error.name] = codes.get(alike[0])
            data = data.rename(columns={alike[0]: error.name})


def _plot(fit: Any, path: Path) -> bytes:
    axes, image = fit.plot(), io.BytesIO()
    figure = axes.figure if hasattr(axes, "figure") else axes[0].figure
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    return image.getvalue()


def chosen_format(form: str | None, output: Path | None) -> str:
    by_ending = {ending: name for name, ending in FORMATS.items()}
    return form or by_ending.get(output.suffix.lower() if output else "", "text")


def given_settings(options: dict[str, Any]) -> dict[str, Any]:
    return _given([*MODEL_OPTIONS, "log", "monotone", "nest", "truncated", "predict"], options)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """The list is filled, with each message once, when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.JaxsemiWarning)
        yield notes
    ours = (str(w.message) for w in caught if issubclass(w.category, js.JaxsemiWarning))
    notes += dict.fromkeys(ours)


def read_file(file: Path, options: dict[str, Any]) -> tuple[Any, Any]:
    codes = _missing_codes(options["missing_values"])
    return read_with_lines(file, missing_values=codes, **_given(READER_OPTIONS, options))


def fit_file(
    estimator: str, formula: str, data: Any, settings: dict[str, Any], bootstrap: int | None
) -> tuple[Any, Any]:
    """The fit, and the table with its columns named as the user wrote them."""
    function, own = _checked(estimator, settings)
    fit, data = _fit_in_any_case(function, formula, data, own)
    if "predict" in settings:
        kind, _, listed = settings["predict"].partition("=")
        values = [part.strip() for part in listed.split(",")]
        values = values if function is js.ordered else [*map(number_or_word, values)]
        fit = fit.predicting(kind.strip().replace("-", "_"), values if listed else None)
    seed = settings.get("seed", 0)
    return fit if bootstrap is None else fit.bootstrap(bootstrap, seed=seed), data


def run_fit(
    estimator: str,
    formula: str,
    file: Path,
    as_json: bool,
    form: str | None,
    output: Path | None,
    predictions: Path | None,
    effects: Path | None,
    plot: Path | None,
    bootstrap: int | None,
    top: float | None,
    **options: Any,
) -> None:
    outputs.check_destinations(
        file, [path for path in (output, predictions, effects, plot) if path]
    )
    form = "json" if as_json else chosen_format(form, output)
    if plot:
        if plot.suffix[1:].lower() not in _PLOT_FORMATS:
            raise click.UsageError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}.")
        import_extra("matplotlib", "plot", "Plotting").use("agg")
    settings = given_settings(options)
    _checked(estimator, settings)  # before a long file is read

    with gathered_warnings() as notes:
        data, lines = read_file(file, options)
        fit, data = fit_file(estimator, formula, data, settings, bootstrap)
        if top is not None:
            if not hasattr(fit, "_features"):
                raise click.UsageError(f"--top does not apply to {estimator}.")
            fit = replace(fit, _top=top)
        files = {}
        if predictions:
            predicted = fit.predict().reindex(data.index).set_axis(lines)
            predicted = predicted.to_frame("prediction") if predicted.ndim == 1 else predicted
            files[predictions] = outputs.csv(predicted).encode()
        if effects:
            if hasattr(fit, "_cell"):  # Turnbull's
                raise click.UsageError(f"--effects does not apply to {estimator}.")
            files[effects] = outputs.csv(fit.marginal_effects()).encode()
        if plot:
            files[plot] = _plot(fit, plot)
        record = outputs.record(fit, estimator, formula) if form == "json" else {}
        table = "" if form == "json" else outputs.table(fit, form)
    table = table or outputs.json_text({**record, "warnings": notes})
    outputs.write_all({**files, output: table.encode()} if output else files)
    for note in notes:
        if output or form != "text" or note not in fit.notes:
            click.echo(f"Warning: {note}", err=True)
    if not output:
        click.echo(table, nl=False)
