"""An MkDocs hook that turns ```math blocks into MathML, which browsers draw with no script."""

import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```math\n(.*?)^```$", re.M | re.S)


def as_mathml(line):
    """The parts between wide spaces are formulas of their own, so that they wrap on a phone."""
    parts = line.removesuffix(r"\\").split(r"\qquad")
    formulas = "".join(convert(part, display="block") for part in parts)
    if unknown := re.findall(r"\\[a-zA-Z]+", formulas):
        raise ValueError(f"latex2mathml does not know {unknown[0]}, in {line}")
    return f'<div class="formula">{formulas}</div>'


def on_page_markdown(markdown, **_):
    return BLOCK.sub(lambda block: "\n".join(map(as_mathml, block[1].splitlines())), markdown)
