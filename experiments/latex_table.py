"""Compile the tutorial's LaTeX table, with no package, and draw it as docs/figures/table.png.

It needs pdflatex and pdftoppm.
"""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from common import options
from PIL import Image, ImageOps

DOCS = Path(__file__).resolve().parents[1] / "docs"


def draw(latex, target):
    start = r"\documentclass{article}\pagestyle{empty}\begin{document}"
    Path("page.tex").write_text(f"{start}\n{latex}\n\\end{{document}}", "utf-8")
    for command in (
        "pdflatex -halt-on-error page",
        "pdftoppm -singlefile -r 150 -gray page.pdf page",
    ):
        subprocess.run(command.split(), check=True, capture_output=True, stdin=subprocess.DEVNULL)
    page = Image.open("page.pgm")
    ImageOps.expand(page.crop(ImageOps.invert(page).getbbox()), 12, "white").save(target)


if __name__ == "__main__":
    options(__doc__)
    page, names = (DOCS / "tutorial.md").read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copy(DOCS / "nhis.dta", scratch)
        for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
            exec(block, names)
        draw(r"\input{insurance}", DOCS / "figures" / "table.png")
