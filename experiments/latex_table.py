"""Compile the LaTeX of the manual's table, with no package, and draw it as docs/figures/table.png.

It needs pdflatex and pdftoppm. With Rscript, modelsummary's table of the first two models is drawn
too, as modelsummary.png in the working folder.
"""

import contextlib
import re
import subprocess
import tempfile
from pathlib import Path

from common import options
from PIL import Image, ImageOps

DOCS = Path(__file__).resolve().parents[1] / "docs"
R_PACKAGES = r"\usepackage[T1]{fontenc}\usepackage{xcolor,tabularray}\newcommand\num[1]{#1}"
R_CODE = """
fit <- function(link) marginaleffects::avg_slopes(glm(%s, binomial(link), read.csv("mroz.csv")))
modelsummary::modelsummary(lapply(c(Probit = "probit", Logit = "logit"), fit), stars = TRUE,
  gof_map = "nobs", title = "Average marginal effects", output = "theirs.tex")
"""


def draw(latex, target, preamble=""):
    start = r"\documentclass{article}\pagestyle{empty}" + preamble + r"\begin{document}"
    Path("page.tex").write_text(f"{start}\n{latex}\n\\end{{document}}", "utf-8")
    for command in (
        "pdflatex -halt-on-error page",
        "pdftoppm -singlefile -r 150 -gray page.pdf page",
    ):
        subprocess.run(command.split(), check=True, capture_output=True, stdin=subprocess.DEVNULL)
    page = Image.open("page.pgm")
    ImageOps.expand(page.crop(ImageOps.invert(page).getbbox()), 12, "white").save(target)


if __name__ == "__main__":
    args, here, names = options(__doc__, rscript="path of Rscript"), Path.cwd(), {}
    page = (DOCS / "tables.md").read_text("utf-8")
    for block in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)[:2]:
        exec(block, names)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        draw(names["latex"], DOCS / "figures" / "table.png")
        if args.rscript:
            names["mroz"].to_csv("mroz.csv")
            code = R_CODE % names["formula"].replace("**", "^")
            subprocess.run([args.rscript, "-e", code], check=True)
            draw(Path("theirs.tex").read_text("utf-8"), here / "modelsummary.png", R_PACKAGES)
