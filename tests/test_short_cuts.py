"""Work that a fit skips to save time, beside the work done in full."""

import formulaic
import numpy as np
import pandas as pd
import pytest
import samples
from samples import BETA, FORMULA, single_index

import jaxsemi as js
from jaxsemi.pure._single_index.problem import PlacedProblem

pytestmark = pytest.mark.usefixtures("quiet")
LINKS = {
    "rising": np.tanh,
    "square": np.square,
    "tilted square": lambda t: t + t**2,
    "hump": lambda t: np.exp(-(t**2)),
    "wave": lambda t: np.sin(2 * t),
}


def with_link(name, seed):
    data = single_index(1000, seed)
    index = data[BETA.index] @ BETA
    mean = LINKS[name]((index - index.mean()) / index.std())
    return data.assign(
        y=mean / mean.std() + 0.7 * np.random.default_rng(seed + 99).normal(size=1000)
    )


@pytest.mark.long_running
def test_only_a_fit_that_explains_the_outcome_is_conclusive(monkeypatch):
    solved, solve = [], PlacedProblem.solve_from

    def pilots(data, **options):
        solved.clear()
        js.sls(FORMULA, data, **options)
        return sum(target is solved[0] for target in solved)

    def counted(placed, start, target, bandwidth):
        solved.append(target)
        return solve(placed, start, target, bandwidth)

    monkeypatch.setattr(PlacedProblem, "solve_from", counted)
    data = with_link("rising", 0)
    noise = data.assign(y=np.random.default_rng(5).normal(size=len(data)))
    assert [pilots(data), pilots(noise), pilots(data, n_starts=5)] == [1, 4, 5]


@pytest.mark.long_running
def test_one_step_gives_the_errors_of_full_refits():
    fit = js.varying_coefficients(FORMULA, samples.varying(1000), bandwidth=0.15)
    full = fit.bootstrap(199)
    assert "one-step bootstrap" in fit.summary()
    assert "one-step" not in full.summary()
    np.testing.assert_allclose(fit.bse, full.bse, rtol=0.15)


def test_a_design_of_main_effects_is_formulaics(data):
    rng = np.random.default_rng(0)
    data = data.assign(
        text=rng.choice(["b", "B", "a c", "é"], len(data)),
        ordered=pd.Categorical(rng.choice(["low", "high"], len(data)), ["low", "high"], True),
        whole=rng.choice([10, 2, 3], len(data)),
    )
    terms = "x1 + text + np.exp(x2) + ordered + C(whole)"
    sample, theirs = js.logit(f"y ~ {terms}", data)._sample, formulaic.model_matrix(terms, data)
    assert sample.names == list(theirs.columns)
    np.testing.assert_array_equal(sample.x, theirs)
