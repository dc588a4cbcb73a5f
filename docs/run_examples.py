"""Run the Python blocks of the README and the manual. With --figures, keep what they draw."""

import os
import re
import sys
import tempfile
from pathlib import Path

import matplotlib

import jaxsemi as js

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    js.enable_cache()
    matplotlib.use("agg")
    matplotlib.rcParams["savefig.dpi"] = 90
    chosen = [Path(name).resolve() for name in sys.argv[1:] if name.endswith(".md")]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(DOCS / "figures" if "--figures" in sys.argv else scratch)
        for page in chosen or [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
            print(f"== {page.name}", flush=True)
            names = {}
            for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
                exec(compile(block, str(page), "exec"), names)
        os.chdir(DOCS)
