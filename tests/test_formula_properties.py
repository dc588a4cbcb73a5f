"""Generated formulas and storage types, against the same model on columns made beforehand."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings, strategies as st

import jaxsemi as js

ROWS = 240
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": rng.normal(size=ROWS).round(3),
        "age": rng.integers(18, 90, ROWS),
        "kids": rng.integers(0, 4, ROWS),
        "a": rng.random(ROWS) < 0.5,
        "b": rng.random(ROWS) < 0.6,
        "g": rng.choice(["p", "q", "r"], ROWS),
        "o": pd.Categorical.from_codes(rng.integers(0, 3, ROWS), ["low", "mid", "high"], True),
    }
)
DATA["y"] = (0.5 * DATA["x"] + DATA["age"] / 54 - 1 > rng.normal(size=ROWS)) * 1
pytestmark = pytest.mark.usefixtures("quiet")


class Piece(NamedTuple):
    """A factor, and its value in plain NumPy from rows `d` and the fitted rows `f`."""

    text: str
    value: object
    kind: str = "smooth"  # or "step", "discrete" (of a category or a dummy), "unheld"


def numbers(d, name):
    return d[name].to_numpy(float)


def transforms(v):
    def piece(text, value, kind="smooth"):
        return Piece(text.replace("@", v), lambda d, f: value(numbers(d, v), numbers(f, v)), kind)

    return [
        piece("@", lambda u, f: u),
        piece("I(@**2)", lambda u, f: u**2),
        piece("I(@ * @ * @)", lambda u, f: u**3),
        piece("np.log(@ + 5)", lambda u, f: np.log(u + 5)),
        piece("I(@ - @.mean())", lambda u, f: u - f.mean()),
        piece("I((@ - @.median())**2 / np.std(@))", lambda u, f: (u - np.median(f)) ** 2 / f.std()),
        piece("np.exp(@ / @.max())", lambda u, f: np.exp(u / f.max())),
        piece("scale(@)", lambda u, f: (u - f.mean()) / f.std(ddof=1)),
        piece("np.maximum(@ - @.mean(), 0)", lambda u, f: np.maximum(u - f.mean(), 0)),
        piece("I(@ > @.mean())", lambda u, f: u > f.mean(), "step"),
        piece(
            "I(@ > @.min() + 0.5 * @.std())", lambda u, f: u > f.min() + f.std(ddof=1) / 2, "step"
        ),
        piece(
            "np.where(@ >= @.quantile(0.8), 1, 0)", lambda u, f: u >= np.quantile(f, 0.8), "step"
        ),
        piece("@.rank()", lambda u, f: pd.Series(f).rank().to_numpy(), "unheld"),
    ]


PIECES = [
    *transforms("x"),
    *transforms("age"),
    Piece("kids", lambda d, f: numbers(d, "kids")),
    Piece("I(kids > 0)", lambda d, f: numbers(d, "kids") > 0, "step"),
    Piece("I(kids == 2)", lambda d, f: numbers(d, "kids") == 2, "step"),
    Piece("a", lambda d, f: numbers(d, "a"), "discrete"),
    Piece("I(~b)", lambda d, f: 1 - numbers(d, "b"), "discrete"),
    Piece("I(a | b)", lambda d, f: numbers(d, "a") + numbers(d, "b") > 0, "discrete"),
    Piece("I(a - b)", lambda d, f: numbers(d, "a") - numbers(d, "b"), "discrete"),
    Piece("I(o >= 'mid')", lambda d, f: d["o"].to_numpy(str) != "low", "discrete"),
    Piece("I(g == 'q')", lambda d, f: d["g"].to_numpy(str) == "q", "discrete"),
    Piece(
        "g.map({'p': 0, 'q': 1, 'r': 4})",
        lambda d, f: (d["g"] == "q") + 4 * (d["g"] == "r"),
        "discrete",
    ),
]
factors = st.lists(st.sampled_from(PIECES), min_size=1, max_size=2, unique_by=lambda p: p.text)
models = st.lists(
    factors, min_size=1, max_size=3, unique_by=lambda term: frozenset(p.text for p in term)
)
WHOLE = ["int8", "uint8", "int16", "Int8", "int64[pyarrow]", "float32", "Float64", object]
TRUTH = [bool, "boolean", "int8", "uint8", float, object, "bool[pyarrow]"]
storages = st.fixed_dictionaries(
    {
        "x": st.sampled_from([float, "Float64", object, "double[pyarrow]", pd.SparseDtype(float)]),
        **dict.fromkeys(["age", "kids"], st.sampled_from(WHOLE)),
        **dict.fromkeys(["a", "b", "y"], st.sampled_from(TRUTH)),
        "g": st.sampled_from([object, "string", "category"]),
    }
)
POLARS = {
    "age": pl.Int8,
    "kids": pl.UInt8,
    "g": pl.Categorical,
    "o": pl.Enum(["low", "mid", "high"]),
}


def in_polars(data):
    columns = {name: np.array(column.tolist()) for name, column in data.items()}
    return pl.DataFrame(columns).cast(POLARS)


def formula_of(model):
    return "y ~ " + " + ".join(":".join(piece.text for piece in term) for term in model)


def design(model, rows, **set_steps):
    """Steps keep their values in the fitted rows, as columns would, unless they are set."""

    def value(piece):
        if piece.kind == "step":
            return np.full(ROWS, set_steps.get(piece.text, piece.value(DATA, DATA)), float)
        return np.asarray(piece.value(rows, DATA), float)

    return pd.DataFrame({f"t{j}": np.prod([*map(value, term)], 0) for j, term in enumerate(model)})


def fit_beforehand(model):
    with suppress(js.DataError):  # collinear terms
        return js.probit("y ~ .", design(model, DATA).assign(y=DATA["y"]))
    return assume(False)


@settings(max_examples=120)
@given(models, storages, st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=6))
def test_any_subset_in_any_storage_has_its_fitted_values(model, storage, chosen):
    expected, stored = fit_beforehand(model).predict(), DATA.astype(storage)
    for data, subset in (
        (stored, in_polars(DATA.iloc[chosen])),
        (in_polars(DATA), stored.iloc[chosen]),
    ):
        fit = js.probit(formula_of(model), data)
        np.testing.assert_allclose(fit.predict(), expected, atol=1e-8)
        if any(piece.kind == "unheld" for term in model for piece in term):
            with pytest.raises(js.DataError, match="rank"):
                fit.predict(subset)
        else:
            np.testing.assert_allclose(fit.predict(subset), expected[chosen], atol=1e-8)


@settings(max_examples=120)
@given(models, storages)
def test_effects_are_those_of_columns_made_beforehand(model, storage):
    plain, pieces = fit_beforehand(model), [piece for term in model for piece in term]
    fit = js.probit(formula_of(model), DATA.astype(storage))
    if any(piece.kind == "unheld" for piece in pieces):
        with pytest.raises(js.DataError, match="rank"):
            fit.marginal_effects()
        return

    def mean(rows=DATA, **set_steps):
        return plain.predict(design(model, rows, **set_steps)).mean()

    expected = {
        p.text: mean(**{p.text: 1}) - mean(**{p.text: 0}) for p in pieces if p.kind == "step"
    }
    for name in ("x", "age", "kids"):
        up, down = (mean(DATA.assign(**{name: DATA[name] + h})) for h in (1e-6, -1e-6))
        expected[name] = (up - down) / 2e-6
    for name, base, others in (("g", "p", "qr"), ("o", "low", ["mid", "high"])):
        for level in others:
            change = mean(DATA.assign(**{name: level})) - mean(DATA.assign(**{name: base}))
            expected[f"{name}[T.{level}]"] = change
    for name in "ab":
        expected[name] = mean(DATA.assign(**{name: 1})) - mean(DATA.assign(**{name: 0}))
    found = fit.marginal_effects()["estimate"].to_dict()
    assert set(found) <= set(expected)
    assert {k: found.get(k, 0) for k in expected} == pytest.approx(expected, rel=1e-4, abs=1e-7)


operands = st.sampled_from(
    [*DATA.columns, "1", "0", "'p'", "None", "nothing", "[1, 2]", "x.mean()"]
)
wild = st.recursive(
    operands,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([*"+-*/%&|^<", "**", "//", "==", "and"]), inner).map(
            lambda parts: "({} {} {})".format(*parts)
        ),
        st.tuples(
            st.sampled_from(
                [
                    *("C({})", "np.log({})", "bs({}, df=4)", "poly({}, 2)", "scale({})", "(~{})"),
                    *("({}).cumsum()", "({}).shift()", "len({})", "pd.qcut({}, 3)", "str({})"),
                    *("np.round({})", "({})[0]", "pd.get_dummies({})", "({}).astype(str)"),
                ]
            ),
            inner,
        ).map(lambda parts: parts[0].format(parts[1])),
    ),
    max_leaves=3,
)


@settings(max_examples=400)
@given(wild, storages, st.booleans())
def test_nothing_raises_but_data_error(term, storage, as_outcome):
    formula = f"I({term}) ~ x" if as_outcome else f"y ~ x + I({term})"
    try:
        fit = js.probit(formula, DATA.astype(storage))
    except js.DataError:
        return
    with suppress(js.DataError):
        np.testing.assert_allclose(fit.predict(DATA[7:9]), fit.predict()[7:9], atol=1e-9)
    with suppress(js.DataError):
        assert np.isfinite(fit.marginal_effects()["estimate"]).all()
