"""An MkDocs hook that adds the pages which live outside docs/, and the reference."""

import inspect
import re
import typing
from pathlib import Path

from mkdocs.structure.files import File

import jaxsemi as js
import jaxsemi.sklearn
from jaxsemi._inference.delta import HypothesisTest
from jaxsemi._models.iterative.result import ErrorDistribution
from jaxsemi._models.panel.distribution import Distribution
from jaxsemi._report.tables import TableText

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = {
    "README.md": "index.md",
    "jaxsemi/datasets/CREDITS.md": "credits.md",
    "LICENSE": "licence.md",
}
PUBLIC = [getattr(js, name) for name in js.__all__]
FUNCTIONS = [value for value in PUBLIC if inspect.isfunction(value)]
ERRORS = [value for value in PUBLIC if inspect.isclass(value) and issubclass(value, Exception)]
HELD_BY_RESULTS = [TableText, HypothesisTest, Distribution, ErrorDistribution]


def path_of(value):
    return f"{value.__module__}.{value.__name__}"


def described(path, level=2):
    """The directive by which mkdocstrings describes an object, from its source."""
    return f"::: {path}\n    options:\n      heading_level: {level}\n\n"


def results_of(function):
    returned = typing.get_type_hints(function)["return"]
    kinds = filter(inspect.isclass, typing.get_args(returned) or [returned])
    return [kind for kind in kinds if issubclass(kind, js.Result)]


def function_page(function):
    page = f"---\ntitle: {function.__name__}\n---\n\n" + described(path_of(function), level=1)
    if kinds := results_of(function):
        links = " or ".join(f"[{kind.__name__}](../results/{kind.__name__}.md)" for kind in kinds)
        page += f"**Returns:** {'a function that gives ' * (function is js.estimator)}{links}."
        if function is not js.sls:
            page += " The arguments that estimators share are described under [sls](sls.md)."
    return page


def result_page(kind):
    """Its members beyond those of every result. Only the imported class has all its attributes."""
    base = object if kind is js.Result else js.Result
    summary, _, listed = kind.__doc__.partition("Attributes:\n")
    attributes = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", listed, re.M))
    page = f"# {kind.__name__}\n\n{summary}"
    if kind is not js.Result:
        page += "Beside the members of every [Result](Result.md), it has these.\n\n"
    for name, text in attributes.items():
        if f" {name}: " not in base.__doc__:
            page += f"- `{name}`: {text}\n"
    for name in dir(kind):
        if name not in attributes and getattr(kind, name) is not getattr(base, name, None):
            owner = next(parent for parent in kind.__mro__ if name in vars(parent))
            page += "\n" + described(f"{path_of(owner)}.{name}")
    return page


def list_page(title, values):
    return f"# {title}\n\n" + "".join(described(path_of(value)) for value in values)


def reference():
    """Each part of the reference, with its pages by name."""
    kinds = [js.Result, *(kind for function in FUNCTIONS for kind in results_of(function))]
    results = {kind.__name__: result_page(kind) for kind in kinds}
    results["parts"] = list_page("What results hold", HELD_BY_RESULTS)
    modules = {
        module.__name__: list_page(module.__name__, [getattr(module, n) for n in module.__all__])
        for module in (js.datasets, js.objectives, js.pure, jaxsemi.sklearn)
    }
    modules["errors"] = list_page("Errors and warnings", ERRORS)
    functions = {function.__name__: function_page(function) for function in FUNCTIONS}
    return {"functions": functions, "results": results, "modules": modules}


def on_config(config):
    (section,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    for part, pages in reference().items():
        section.append({part.title(): [f"reference/{part}/{name}.md" for name in pages]})


def on_files(files, config):
    made = {page: (ROOT / source).read_text("utf-8") for source, page in OUTSIDE.items()}
    made["licence.md"] = "# Licence\n\n" + made["licence.md"]
    for part, pages in reference().items():
        made |= {f"reference/{part}/{name}.md": text for name, text in pages.items()}
    for path, text in made.items():
        files.append(File.generated(config, path, content=text))


def on_page_markdown(markdown, **_):
    """Links are written to work in the repository. Point them at the site's pages."""
    for source, page in OUTSIDE.items():
        markdown = re.sub(rf"\]\((?:\.\./)?{re.escape(source)}", f"]({page}", markdown)
    return markdown.replace("](docs/", "](")
