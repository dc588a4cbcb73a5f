"""What a release offered is still offered: its signatures, result members, flags and JSON fields.

Run as a script with a release on the path, this prints the record that the test holds it to.
"""

import inspect
import json
import lzma
import pickle
import warnings
from pathlib import Path

import pytest
from stored_results import CASES, LATER_CASES

import jaxsemi as js
import jaxsemi.sklearn
from jaxsemi._cli import commands, outputs

STORED = Path(__file__).parent / "stored"
MODULES = {"jaxsemi": js, "objectives": js.objectives, "sklearn": jaxsemi.sklearn}


def arguments(function):
    """Each argument with its default, and its position unless it is keyword-only."""
    found = inspect.signature(function).parameters.values()
    return [
        f"{'*' if p.kind is p.KEYWORD_ONLY else position} {p.name}"
        + ("" if p.default is p.empty else f"={p.default!r}")
        for position, p in enumerate(found)
        if not p.name.startswith("_") and (p.name, p.kind) != ("options", p.VAR_KEYWORD)
    ]


def members(label, value):
    names = [name for name in dir(value) if not name.startswith("_")]
    methods = (name for name in names if inspect.isfunction(getattr(type(value), name, None)))
    return {
        label: names,
        **{f"{label}.{name}": arguments(getattr(value, name)) for name in methods},
    }


def interface():
    found = {"flags": [flag for option in commands.fit.params for flag in option.opts]}
    found["estimators"] = list(commands.fit.params[0].type.choices)
    found["datasets.load"] = arguments(js.datasets.load)
    for label, module in MODULES.items():
        found[label] = list(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or label != "jaxsemi":
                found[f"{label}.{name}"] = arguments(value)
    for name in CASES | LATER_CASES:
        path = STORED / ("format1" if name in CASES else "format5") / f"{name}.pickle.xz"
        fit = pickle.loads(lzma.decompress(path.read_bytes()))
        found.update(members(type(fit).__name__, fit))
        if hasattr(fit, "error"):
            found.update(members(type(fit.error).__name__, fit.error))
        found[f"JSON of {name}"] = list(outputs.record(fit, name, ""))
    return found


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_everything_released_is_still_there(release):
    released, now = json.loads((STORED / f"interface-{release}.json").read_text()), interface()
    lost = {name: set(items) - set(now.get(name, ())) for name, items in released.items()}
    assert {name: items for name, items in lost.items() if items} == {}
    for name, items in released.items():
        assert all("=" in item for item in set(now[name]) - set(items) if " " in item), name


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = (f"{json.dumps(name)}: {json.dumps(items)}" for name, items in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
