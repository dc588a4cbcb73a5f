"""Run the Python blocks of the README and the manual, and check the output that they show.

With --write, put the output into the pages instead, and redraw the figures.
"""

import argparse
import contextlib
import difflib
import io
import math
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import pandas as pd

DOCS = Path(__file__).resolve().parent
FENCE = '```text title="Output"\n'
BLOCK = re.compile(rf"^```python\n(.*?)^```\n(?:\n{FENCE}.*?^```\n)?", re.M | re.S)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def with_output(page):
    """The page's text, with what each block prints under it. Blocks share their names."""
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], str(page), "exec"), names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n{FENCE}{output}```\n" if output else "")

    return BLOCK.sub(run, page.read_text("utf-8"))


def is_near(shown, made):
    """Another processor may move the last digit, or a search's end by a little more."""
    digits, _, exponent = shown.partition("e")
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    slack = 0 if shown.isdigit() else 1.5 * last_digit
    return math.isclose(float(shown), float(made), rel_tol=0.02, abs_tol=slack)


def agree(shown, made):
    """Whether two texts have the same words and nearly the same numbers, however aligned."""
    old, new = (NUMBER.split(" ".join(re.sub("--+", "", text).split())) for text in (shown, made))
    return old[::2] == new[::2] and all(map(is_near, old[1::2], new[1::2]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--write", action="store_true")
    args = parser.parse_args()
    pages = [page.resolve() for page in args.pages]
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 90
    pd.set_option("display.width", 120, "display.max_columns", 20, "display.precision", 4)
    outdated = []
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copy(DOCS / "nhis.dta", scratch)
        for page in pages or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            print(f"== {page.name}", flush=True)
            shown, made = page.read_text("utf-8"), with_output(page)
            if args.write:
                page.write_text(made, "utf-8")
                for figure in Path(scratch).glob("*.png"):
                    shutil.move(figure, DOCS / "figures" / figure.name)
            elif not agree(shown, made):
                outdated.append(page.name)
                print("\n".join(difflib.unified_diff(shown.split("\n"), made.split("\n"), n=0)))
    if outdated:
        sys.exit(f"The output in {', '.join(outdated)} is out of date. Run this with --write.")


if __name__ == "__main__":
    main()
