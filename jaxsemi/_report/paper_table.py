"""A table of several fits, with each column's numbers aligned on the decimal point."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxsemi._report.tables import Table, as_latex

_NUMBER = r"-?(?:inf|\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?)"
_ALONE = re.compile(rf"(?P<number>{_NUMBER})(?P<stars>\*+)|\(?(?P<plain>{_NUMBER})\)?")
_INTERVAL = re.compile(rf"\[({_NUMBER}), ({_NUMBER})\]")


def _in_math(number: str) -> str:
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", number).replace(",", "{,}")
    return number.replace("inf", r"\infty")


def _whole_digits(cell: str) -> int | None:
    """Of a cell that is one number with a fraction."""
    found = re.match(r"\(?-?(\d+)\.", cell) if _ALONE.fullmatch(cell) else None
    return found and len(found[1])


def _latex_cell(cell: str, most_digits: int) -> str:
    """Cells are centred, so each is padded unseen until its point lies where the others' do."""
    if ends := _INTERVAL.fullmatch(cell):
        return f"$[{_in_math(ends[1])},\\ {_in_math(ends[2])}]$"
    if not (parts := _ALONE.fullmatch(cell)):
        return as_latex(cell)
    number, lacking = (
        parts["number"] or parts["plain"],
        most_digits - (_whole_digits(cell) or most_digits),
    )
    return "".join(
        [
            rf"\phantom{{{'0' * lacking}}}" * bool(lacking),
            f"$({_in_math(number)})$" if cell[0] == "(" else f"${_in_math(number)}$",
            rf"\rlap{{$^{{{parts['stars']}}}$}}" * bool(parts["stars"]),
            r"\phantom{$-$}" * number.startswith("-"),
        ]
    )


def _after_number(cell: str) -> int:
    return len(cell) - len(cell.rstrip("*)]"))


@dataclass(frozen=True)
class PaperTable(Table):
    rules: Sequence[int] = ()  # the rows that start a new part

    def to_text(self) -> str:
        widest = [max(map(_after_number, column)) for column in zip(*self.rows, strict=True)]
        rows = [
            [
                name,
                *(c + " " * (w - _after_number(c)) for c, w in zip(cells, widest[1:], strict=True)),
            ]
            for name, *cells in self.rows
        ]
        return replace(self, rows=rows)._ruled(self.rules)

    def _tabular(self) -> list[str]:
        digits = [
            max(_whole_digits(c) or 0 for c in column) for column in zip(*self.rows, strict=True)
        ]
        # Stars take no width, so each column leaves room for them.
        has_stars = any(cell.endswith("*") for row in self.rows for cell in row[1:])
        columns = ("c" + r"@{\hspace{2em}}" * has_stars) * (len(self.header) - 1)
        lines = [rf"\begin{{tabular}}{{l{columns}}}", r"\hline\hline"]
        # A strut keeps a row off the rule above it.
        strut = r"\rule{0pt}{2.6ex}"
        lines += [strut + " & ".join(map(as_latex, self.header)) + r" \\[0.3ex]"]
        for place, (name, *cells) in enumerate(self.rows):
            starts = place == 0 or place in self.rules
            ends = not name and (place + 1 == len(self.rows) or bool(self.rows[place + 1][0]))
            shown = as_latex(name), *map(_latex_cell, cells, digits[1:])
            if starts and not any(cells):  # the heading of another equation
                shown = rf"\textit{{{shown[0]}}}", *shown[1:]
            lines += [r"\hline"] * starts
            lines += [strut * starts + " & ".join(shown) + r" \\" + "[0.5ex]" * ends]
        return [*lines, r"\hline\hline", r"\end{tabular}"]
