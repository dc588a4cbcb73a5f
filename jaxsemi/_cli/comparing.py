"""`jaxsemi compare`, from its arguments to its table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import jaxsemi as js
from jaxsemi._cli import outputs
from jaxsemi._cli.fit_help import BY_COMMAND
from jaxsemi._cli.fitting import (
    chosen_format,
    fit_file,
    gathered_warnings,
    given_settings,
    keywords_of,
    read_file,
)
from jaxsemi._cli.flags import flag
from jaxsemi._data.table import is_text

_BASELINE = "baseline"
_NEED_SHOW = ("at", "over", "variables", "effect", "others", "hypothesis", "regressors")


def _split(text: str | None) -> list[str] | None:
    """At commas, but for those in brackets, as in "bs(age, df=4)"."""
    return (
        text if text is None else [p.strip() for p in re.split(r",(?![^()]*\))", text) if p.strip()]
    )


def _assignments(option: str, flags: Sequence[str]) -> list[tuple[str, str]]:
    found = [re.fullmatch(r"(.+?)(?<![<>!=])=(?!=)(.*)", text) for text in flags]
    if not all(found):
        raise click.UsageError(f"{option} takes NAME=VALUE.")
    return [(match[1].strip(), match[2].strip()) for match in found if match]


def _values(name: str, text: str, data: pd.DataFrame) -> list[Any]:
    """Labels or numbers, as the column holds; LOW:HIGH:COUNT is an even grid."""
    parts = [part.strip() for part in text.split(",")]
    if name in data and (is_text(data[name]) or data[name].dtype == bool):
        levels = {str(level): level for level in data[name].dropna().unique()}
        return [levels.get(part, part) for part in parts]
    try:
        if grid := re.fullmatch(r"([^:]+):([^:]+):(\d{1,6})", text):
            return list(np.linspace(float(grid[1]), float(grid[2]), int(grid[3])))
        return [float(part) for part in parts]
    except ValueError:
        return parts  # the model says what is wrong with them


def _question(options: dict[str, Any], data: pd.DataFrame) -> dict[str, Any]:
    """The arguments of `js.compare` that say which numbers it shows."""
    show = options["show"] or ("contrasts" if options["contrast"] else "coefficients")
    only = {"contrast": "contrasts", "variables": "effects", "effect": "effects"}
    for name in (*_NEED_SHOW, "contrast"):
        if options[name] and (show == "coefficients" or only.get(name, show) != show):
            raise click.UsageError(
                f"{flag(name)} needs --show {only.get(name, 'margins or effects')}."
            )
    at = {name: _values(name, text, data) for name, text in _assignments("--at", options["at"])}
    asked = {name: options[name] for name in ("others", "hypothesis", "regressors")}
    asked |= {"at": at, "by": _split(options["over"]), "method": options["effect"]}
    asked |= {"variables": _split(options["variables"]), "cross": show == "effects" and bool(at)}
    if show == "contrasts":
        if not options["contrast"]:
            raise click.UsageError("--show contrasts needs --contrast NAME=FROM,TO.")
        changes: dict[str, Any] = {text: None for text in options["contrast"] if "=" not in text}
        for name, text in _assignments("--contrast", [t for t in options["contrast"] if "=" in t]):
            changes[name] = [*(changes.get(name) or ()), tuple(_values(name, text, data))]
        asked["variables"] = changes
    return {"show": show, **{name: value for name, value in asked.items() if value}}


def _layout(options: dict[str, Any]) -> dict[str, Any]:
    layout = {name: _split(options[name]) for name in ("rows", "omit", "statistics", "below")}
    layout["below"] = [] if layout["below"] == ["none"] else layout["below"]
    labels = dict(_assignments("--label", options["label"]))
    plain = {name: options[name] for name in ("digits", "stars", "equations", "alpha")}
    return {k: v for k, v in {**layout, **plain, "labels": labels}.items() if v is not None}


def _settings_of_each(names: list[str], settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """An option goes to every estimator that takes it."""
    for name in names:
        if name not in BY_COMMAND:
            raise click.UsageError(f"{name!r} is not an estimator. Use {', '.join(BY_COMMAND)}.")
    takes = {n: {*keywords_of(n), *{"predict"} & {*BY_COMMAND[n].options.split()}} for n in names}
    # These say which rows count, and how. A column that ignored one would mislead.
    for_all = ("weights", "cluster", "strata", "frequencies", "trials", "seed")
    for option in settings:
        if option not in for_all and not any(option in own for own in takes.values()):
            raise click.UsageError(f"{flag(option)} does not apply to {' or '.join(names)}.")
    return {n: {k: v for k, v in settings.items() if k in takes[n] or k in for_all} for n in names}


def run_compare(
    estimators: str,
    formula: str,
    file: Path,
    also: tuple[str, ...],
    form: str | None,
    output: Path | None,
    bootstrap: int | None,
    **options: Any,
) -> None:
    outputs.check_destinations(file, [output] if output else [])
    names, form = _split(estimators) or [""], chosen_format(form, output)
    if form == "json" or (form != "latex" and options["caption"]):
        raise click.UsageError("compare writes no JSON, and --caption is for LaTeX alone.")
    if names[0] == _BASELINE:
        raise click.UsageError("baseline must follow its estimator, as in selection,baseline.")
    given, headings = given_settings(options), _split(options["headings"])
    normalize = given.pop("normalize", None)
    settings = _settings_of_each([name for name in names if name != _BASELINE], given)
    if headings and len(set(headings)) != len(names) * (1 + len(also)):
        raise click.UsageError("--headings needs a different name for each column.")
    fits: list[Any] = []
    with gathered_warnings() as notes:
        data = read_file(file, options)[0]
        asked = _question(options, data) | _layout(options)
        for text in (formula, *also):
            for name in names:
                if name != _BASELINE:
                    fit, data = fit_file(name, text, data, settings[name], bootstrap)
                elif (fit := getattr(fits[-1], _BASELINE, None)) is None:
                    raise click.UsageError(
                        f"{fits[-1].model} has no baseline. Name probit instead."
                    )
                elif bootstrap is not None:
                    fit = fit.bootstrap(bootstrap, seed=given.get("seed", 0))
                fits.append(fit)
        columns: Any = dict(zip(headings, fits, strict=True)) if headings else fits
        table = js.compare(columns, normalize=False if normalize == "none" else normalize, **asked)
    text = outputs.comparison(table, form, options["caption"])
    outputs.write_all({output: text.encode()} if output else {})
    for note in notes:
        if output or form != "text" or not any(note in said for said in table._table.notes):
            click.echo(f"Warning: {note}", err=True)
    if not output:
        click.echo(text, nl=False)
