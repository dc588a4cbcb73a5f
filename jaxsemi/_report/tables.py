"""Tables as text, Markdown, LaTeX and HTML. Cells are always escaped."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from textwrap import fill

import numpy as np

from jaxsemi._errors import DataError

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # these would be read as options of \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
}
_WIDTH = 88


def number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def as_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in _one_line(text))


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", _one_line(text))
    return html.escape(text, quote=False)


def _html(text: str) -> str:
    # A notebook would typeset whatever stands between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclass(frozen=True)
class Table:
    """A table that prints as text and shows in a notebook as HTML."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    facts: dict[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def _fact_lines(self) -> list[str]:
        return [f"{label}: {value}" for label, value in self.facts.items()]

    def to_text(self) -> str:
        return self._ruled(())

    def _ruled(self, rules: Sequence[int]) -> str:
        """As text, with a line above each of the rows at `rules`."""
        cells = [[_one_line(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        indent = max(map(len, self.facts), default=0) + 2
        facts = [
            fill(
                f"{label + ':':<{indent}}{_one_line(value)}", _WIDTH, subsequent_indent=" " * indent
            )
            for label, value in self.facts.items()
        ]
        notes = [fill(_one_line(note), _WIDTH) for note in self.notes]
        body = [f"{rule}\n" * (k > 0 and k in rules) + line for k, line in enumerate(lines[1:])]
        return "\n".join([self.title, *facts, rule, lines[0], rule, *body, rule, *notes])

    def to_markdown(self) -> str:
        header, *rows = (
            f"| {' | '.join(map(_markdown, row))} |" for row in (self.header, *self.rows)
        )
        grid = [header, "| :-- |" + " --: |" * (len(self.header) - 1), *rows]
        facts = "\n".join(f"- {_markdown(line)}" for line in self._fact_lines)
        blocks = [
            f"**{_markdown(self.title)}**",
            facts,
            "\n".join(grid),
            *map(_markdown, self.notes),
        ]
        return "\n\n".join(block for block in blocks if block)

    def _tabular(self) -> list[str]:
        header, *rows = (
            " & ".join(map(as_latex, row)) + r" \\" for row in (self.header, *self.rows)
        )
        begin = r"\begin{tabular}{l" + "r" * (len(self.header) - 1) + "}"
        return [begin, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]

    def to_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A `tabular` that needs no package, then the facts and notes as small print."""
        notes = [f"{line}." for line in (self.title, *self._fact_lines)] + list(self.notes)
        small = r"{\footnotesize " + " ".join(map(as_latex, notes))
        if caption is None and label is None:
            return "\n".join([*self._tabular(), "", r"\smallskip", small + "}"])
        if label is not None and not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
            raise DataError(f"label={label!r} must be letters, digits and :./-_, as in 'tab:main'.")
        return "\n".join(
            [
                r"\begin{table}[htbp]",
                r"\centering",
                rf"\caption{{{as_latex(self.title if caption is None else caption)}}}",
                *[rf"\label{{{label}}}"] * (label is not None),
                r"\medskip",
                r"\sbox2{%",  # which measures the table, so that its notes are as wide
                *self._tabular(),
                r"\unskip}",
                r"\parbox{\wd2}{\usebox2\par\smallskip",
                small + r"\par}}",
                r"\end{table}",
            ]
        )

    def to_html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            rest = "".join(f"<{tag}>{_html(cell)}</{tag}>" for cell in cells[1:])
            return f'<tr><th style="text-align: left">{_html(cells[0])}</th>{rest}</tr>'

        facts = "".join(f"<br>{_html(line)}" for line in self._fact_lines)
        body = "\n".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p><small>{_html(note)}</small></p>" for note in self.notes)
        return (
            f"<div><p><b>{_html(self.title)}</b>{facts}</p>\n"
            f'<table style="text-align: right"><thead>{row(self.header, "th")}</thead>\n'
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )

    def as_str(self) -> "TableText":
        text = TableText(self.to_text())
        text._table = self
        return text


class TableText(str):
    """A table as a string of plain text, which can also be had in other formats."""

    _table: Table

    def __repr__(self) -> str:
        return str(self)

    def to_text(self) -> str:
        """As it prints."""
        return str(self)

    def to_markdown(self) -> str:
        """A table with bars between its cells."""
        return self._table.to_markdown()

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """A `tabular` and its notes, needing no package; given either argument, a `table`."""
        return self._table.to_latex(caption, label)

    def to_html(self) -> str:
        """A `<table>`, as a notebook shows it."""
        return self._table.to_html()

    def _repr_html_(self) -> str:
        return self.to_html()
