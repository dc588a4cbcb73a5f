"""Several fits in one table, as a paper prints it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from jaxsemi._data.scenarios import value_text
from jaxsemi._errors import DataError, require_choice, require_count, require_flag, suggestion
from jaxsemi._report.cells import BELOW, cells, number_format, star_levels, statistic_text
from jaxsemi._report.columns import Column, Key, coefficient_columns, table_column
from jaxsemi._report.differences import SELF_EXPLAINED
from jaxsemi._report.estimate_table import source_of
from jaxsemi._report.paper_table import PaperTable
from jaxsemi._report.result import Result
from jaxsemi._report.tables import TableText
from jaxsemi._report.term_labels import term_label

SHOWN = {"effects": "marginal_effects", "margins": "margins", "contrasts": "contrasts"}
_COUNTS = ("Observations", "Selected", "People", "Clusters")
_TERMS = ("term", "variable")

Compared: TypeAlias = Result | pd.DataFrame


def _headed(fits: Any) -> dict[str, Any]:
    listed = fits.values() if isinstance(fits, Mapping) else fits
    items = [] if isinstance(listed, Result | pd.DataFrame) else list(listed)
    if not items or not all(isinstance(item, Result | pd.DataFrame) for item in items):
        raise DataError(
            "compare takes a list or dict of fitted models, as in compare([a, b]), or of their "
            "tables of margins or effects."
        )
    models = [(fit if isinstance(fit, Result) else source_of(fit)).model for fit in items]
    headings = [str(key) for key in fits] if isinstance(fits, Mapping) else models
    if len(set(headings)) < len(headings):
        headings = [f"({position}) {heading}" for position, heading in enumerate(headings, 1)]
    return dict(zip(headings, items, strict=True))


def _asked_of(heading: str, fit: Any, show: str, options: dict[str, Any]) -> Column:
    if isinstance(fit, pd.DataFrame):
        return table_column(heading, fit)
    if show == "coefficients":
        raise DataError("compare was given both fits and tables. Say what the fits give in show=.")
    try:
        return table_column(heading, getattr(fit, SHOWN[show])(**options), fit)
    except DataError as error:
        raise DataError(f"In the column {heading!r}: {error}") from error


def _listed(option: str, value: Any) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(n, str) for n in names):
        raise DataError(f"{option}={value!r} must be a name, or a list of names.")
    return list(names)


class _Names:
    """What each row is called, and which rows a user's name picks out."""

    def __init__(self, columns: list[Column], labels: Mapping[str, str] | bool) -> None:
        if not isinstance(labels, Mapping | bool):
            raise DataError(
                "labels= must be a dict from names to text, or False for the raw terms."
            )
        self.is_raw = labels is False
        self.given = {} if isinstance(labels, bool) else {k: str(v) for k, v in labels.items()}
        self.variables = {name for column in columns for name in column.source.variables}

    def term(self, term: str) -> str:
        return term if self.is_raw else term_label(term, self.given, self.variables)

    def _part(self, name: str, value: Any) -> str:
        text = value_text(value)
        if name in _TERMS:
            return self.term(text)
        if name not in SELF_EXPLAINED:
            whole = f"{name} = {text}"
            return self.given.get(whole, f"{self.given.get(name, name)} = {text}")
        if text in self.given:
            return self.given[text]
        return re.sub(r"(?<![^(\s])\w+(?=:| =)", lambda m: self.given.get(m[0], m[0]), text)

    def row(self, key: Key) -> str:
        return ", ".join(
            self._part(*part) for part in sorted(key, key=lambda p: p[0] not in _TERMS)
        )

    def picks(self, wanted: str, key: Key) -> bool:
        """A row's label, its term or one of its values, or a category for all its levels."""
        texts = [
            text
            for name, value in key
            for text in (value_text(value), f"{name} = {value_text(value)}")
        ]
        of_category = re.compile(rf"(C\(`?)?{re.escape(wanted)}(`?(,.*)?\))?\[[^\[]*\]")
        return wanted in (*texts, self.row(key)) or any(map(of_category.fullmatch, texts))


def _chosen(
    keys: list[tuple[str, Key]], names: _Names, rows: Any, omit: Any
) -> list[tuple[str, Key]]:
    def picked(option: str, given: Any) -> Iterator[tuple[str, Key]]:
        for wanted in _listed(option, given):
            if not (found := [key for key in keys if names.picks(wanted, key[1])]):
                hint = suggestion(wanted, [names.row(key) for _, key in keys])
                raise DataError(f"{option}={wanted!r} is not a row of the table. {hint}")
            yield from found

    dropped = set(picked("omit", () if omit is None else omit))
    kept = [
        k for k in dict.fromkeys(keys if rows is None else picked("rows", rows)) if k not in dropped
    ]
    if keys and not kept:
        raise DataError("rows= and omit= leave no row. Keep at least one.")
    return kept


def _statistics(columns: list[Column], wanted: Any) -> Iterator[tuple[str, list[Any]]]:
    """Each line's name, and each column's value."""
    known = [dict(column.source.statistics) for column in columns]
    if wanted is None:
        wanted = [name for name in _COUNTS if any(name in own for own in known)]
    for item in wanted if isinstance(wanted, list | tuple) else [wanted]:
        if isinstance(item, Mapping):
            for name, values in item.items():
                if not isinstance(values, list | tuple) or len(values) != len(columns):
                    raise DataError(f"The line {name!r} needs a list of {len(columns)} values.")
                yield str(name), list(values)
            continue
        if item not in _COUNTS:  # the others may take a pass over the rows
            for own, column in zip(known, columns, strict=True):
                own.update(column.fit._fit_statistics if column.fit else {})
        by_lower = {name.lower(): name for own in known for name in own}
        if (name := by_lower.get(str(item).lower())) is None:
            hint = suggestion(str(item), list(by_lower.values()))
            raise DataError(f"statistics={item!r} is not known for these columns. {hint}")
        yield name, [own.get(name) for own in known]


def _said_of(columns: list[Column], texts: list[str]) -> str:
    """Once if it holds for all, or else with the headings of the columns for which each holds."""
    if len(set(texts)) == 1:
        return texts[0]
    headings = {
        t: [c.heading for c, own in zip(columns, texts, strict=True) if own == t] for t in texts
    }
    return "; ".join(f"{text} ({', '.join(own)})" for text, own in headings.items())


def _notes(
    columns: list[Column], below: list[str], levels: list[float], relative: list[str]
) -> list[str]:
    level = _said_of(columns, [f"{100 * (1 - column.source.alpha):g}%" for column in columns])
    key = [BELOW[kind].format(level=level) for kind in below]
    stars = ", ".join(f"{'*' * count} p < {p:g}" for count, p in enumerate(levels, 1))
    undivided = ", for a coefficient before it is divided" * bool(relative)
    notes = [" ".join(filter(None, [*key, *relative])), stars and f"{stars}{undivided}."]
    notes.append(f"Errors: {_said_of(columns, [column.source.errors for column in columns])}.")
    notes += [f"Warning, {c.heading}: {note}" for c in columns for note in c.source.notes]
    return [note for note in notes if note]


def compare(
    fits: Sequence[Compared] | Mapping[str, Compared],
    *,
    show: str = "coefficients",
    normalize: str | bool | None = None,
    equations: bool = False,
    rows: str | Sequence[str] | None = None,
    omit: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | bool = True,
    digits: int | Sequence[int] | None = None,
    stars: bool | Sequence[float] = False,
    below: str | Sequence[str] = ("std_error", "interval"),
    statistics: Any = None,
    alpha: float = 0.05,
    **options: Any,
) -> TableText:
    """Fits side by side: their coefficients, effects, margins or contrasts.

    Args:
        fits: A list of results, or a dict from column headings to results. A table that
            `margins`, `contrasts` or `marginal_effects` returned may stand for a result.
        show: "coefficients", "effects", "margins" or "contrasts".
        normalize: The term whose coefficient is set to +1 or -1 in every fit. By default,
            that of the first normalised fit, or else the first slope; but slopes in the outcome's
            units stay as they are unless some fit is normalised. False rescales nothing.
        equations: Add the coefficients of a selection equation, first stage or second index.
        rows: The rows to show, in order: terms, categories, or labels as they are printed.
        omit: The rows to leave out.
        labels: A dict from variables, terms or statistics to their text. False prints terms as
            the formula writes them.
        digits: The decimals, for all columns or for each. By default four, or as many as give a
            column's smallest error two digits.
        stars: True marks p < 0.1, 0.05 and 0.01. A list gives other levels.
        below: What stands under an estimate: any of "std_error", "interval" and "p_value".
        statistics: The lines at the foot, such as "Observations", "Log-likelihood" and "Pseudo
            R-squared", or any line of a summary. A dict among them gives lines of your own, each
            with a value for each column. By default they are the counts.
        alpha: One minus the intervals' level.
        **options: For the method that `show` names, such as `by=`, `at=` or `variables=`.

    Returns:
        The table as text, with `.to_markdown()`, `.to_latex()` and `.to_html()`.
    """
    require_choice("show", show, ["coefficients", *SHOWN])
    require_flag("equations", equations)
    headed, levels, below = _headed(fits), star_levels(stars), _listed("below", below)
    for kind in below:
        require_choice("below", kind, BELOW)
    decimals: list[Any] = (
        list(digits) if isinstance(digits, list | tuple) else [digits] * len(headed)
    )
    if len(decimals) != len(headed):
        raise DataError(f"digits= must be one number, or one for each of {len(headed)} columns.")
    for count in decimals:
        require_count("digits", 0 if count is None else count, 0)
    if options and show == "coefficients":
        raise TypeError(f"compare() takes {min(options)}= only with show='effects' or the like.")
    if show == "coefficients" and all(isinstance(fit, Result) for fit in headed.values()):
        columns, terms = coefficient_columns(headed, normalize, equations, alpha)
    elif normalize or equations:
        raise DataError("normalize= and equations= apply only to coefficients. Omit them.")
    else:
        asked = {**options, "alpha": alpha}
        columns, terms = [_asked_of(*pair, show, asked) for pair in headed.items()], {}

    names = _Names(columns, labels)
    parts = list(dict.fromkeys(part for column in columns for part in column.parts))
    keys = [(part, key) for part in parts for c in columns for key in c.parts.get(part, ())]
    keys = _chosen(list(dict.fromkeys(keys)), names, rows, omit)
    found = {(part, key): [c.parts.get(part, {}).get(key) for c in columns] for part, key in keys}
    forms = [
        number_format((row[j] for row in found.values() if row[j] is not None), count)
        for j, count in enumerate(decimals)
    ]
    lines: list[list[str]] = []
    rules = []
    for part in dict.fromkeys(sorted((part for part, _ in keys), key=parts.index)):
        if part:
            rules.append(len(lines))
            lines.append([names.given.get(part, part), *[""] * len(columns)])
        for key in (key for own, key in keys if own == part):
            each = (
                cells(row, form, below, levels)
                for row, form in zip(found[part, key], forms, strict=True)
            )
            values, *under = zip(*each, strict=True)
            lines += [[names.row(key), *values], *(["", *texts] for texts in under if any(texts))]
    rules.append(len(lines))
    for name, numbers in _statistics(columns, statistics):
        lines.append([names.given.get(name, name), *map(statistic_text, numbers, decimals)])

    relative = [
        f"{f'{part}: c' if part else 'C'}oefficients are relative to that of {names.term(term)}."
        for part, term in terms.items()
    ]
    outcomes = ", ".join(
        dict.fromkeys(names.given.get(c.source.outcome, c.source.outcome) for c in columns)
    )
    shown = _said_of(columns, [column.source.title for column in columns])
    title = f"{shown}. " * (shown != "Coefficients") + f"Outcome: {outcomes}"
    notes = _notes(columns, below, levels, relative)
    return PaperTable(title, ["", *headed], lines, notes=notes, rules=rules).as_str()
