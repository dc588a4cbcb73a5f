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
PUBLIC = {name: getattr(js, name) for name in js.__all__}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}


def described(value, members=(), **options):
    """The directive by which mkdocstrings describes an object, from its source."""
    options["members"] = list(members) or "false"
    lines = "".join(f"      {name}: {setting}\n" for name, setting in options.items())
    return f"::: {value.__module__}.{value.__name__}\n    options:\n{lines}\n"


def under_heading(value, members=()):
    return described(value, members, show_root_heading=True, show_root_full_path=False)


def results_of(function):
    returned = typing.get_type_hints(function)["return"]
    return [kind for kind in typing.get_args(returned) or [returned] if issubclass(kind, js.Result)]


def function_page(function):
    page = f"# {function.__name__}\n\n"
    if kinds := results_of(function):
        links = " or ".join(f"[{kind.__name__}](../results/{kind.__name__}.md)" for kind in kinds)
        page += f"Returns a {links}."
        if function is not js.sls:
            page += " [sls](sls.md) describes the arguments that estimators share."
    return f"{page}\n\n{described(function)}"


def result_page(kind):
    """Its members beyond those of every result. Only the imported class has all its attributes."""
    base = object if kind is js.Result else js.Result
    own = [name for name in dir(kind) if getattr(kind, name) is not getattr(base, name, None)]
    summary, _, attributes = kind.__doc__.partition("Attributes:\n")
    listed = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", attributes, re.M)
    shared = "" if kind is js.Result else js.Result.__doc__
    page = f"# {kind.__name__}\n\n{summary}"
    if shared:
        page += "It also has the members of every [Result](Result.md).\n\n"
    page += "".join(f"- `{name}`: {text}\n" for name, text in listed if f" {name}: " not in shared)
    methods = sorted(set(own) - set(dict(listed)))
    return page + "\n" + "".join(member(kind, name) for name in methods)


def member(kind, name):
    owner = next(base for base in kind.__mro__ if name in vars(base))
    target = f"{owner.__module__}.{owner.__name__}.{name}"
    return f"## {name}\n\n::: {target}\n\n"


def collection(title, values):
    return f"# {title}\n\n" + "".join(values)


def own_members(kind):
    return [name for name in vars(kind) if not name.startswith("_")]


def reference():
    """Each part of the reference, with its pages by name."""
    kinds = dict.fromkeys(kind for f in FUNCTIONS.values() for kind in results_of(f))
    parts = [TableText, HypothesisTest, Distribution, ErrorDistribution]
    errors = [v for v in PUBLIC.values() if inspect.isclass(v) and issubclass(v, Exception)]
    modules = {
        module.__name__: [under_heading(getattr(module, name)) for name in module.__all__]
        for module in (js.datasets, js.objectives, jaxsemi.sklearn)
    }
    return {
        "functions": {name: function_page(function) for name, function in FUNCTIONS.items()},
        "results": {kind.__name__: result_page(kind) for kind in (js.Result, *kinds)}
        | {
            "parts": collection(
                "What results hold", (under_heading(k, own_members(k)) for k in parts)
            )
        },
        "modules": {name: collection(name, values) for name, values in modules.items()}
        | {"errors": collection("Errors and warnings", map(under_heading, errors))},
    }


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
