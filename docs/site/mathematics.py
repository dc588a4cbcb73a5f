"""An MkDocs hook that turns ```math blocks into MathML, which browsers draw with no script."""

import re

from latex2mathml.converter import convert

BLOCK = re.compile(r"^```math\n(.*?)^```$", re.M | re.S)


def as_mathml(block):
    """Each line is a formula of its own, so that they stack on a narrow screen."""
    lines = (line.removesuffix(r"\\") for line in block[1].splitlines())
    formulas = "".join(convert(line, display="block") for line in lines)
    if unknown := re.findall(r"\\[a-zA-Z]+", formulas):
        raise ValueError(f"latex2mathml does not know {unknown[0]}, in {block[1]}")
    return f'<div class="formula">{formulas}</div>'


def on_page_markdown(markdown, **_):
    return BLOCK.sub(as_mathml, markdown)
