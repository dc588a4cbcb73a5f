"""A row leaves a fit only if a term has no value for it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import samples
from contract import CASES
from samples import MROZ

import jaxsemi as js

DATA = samples.single_index(400)
DATA["v"] = DATA["x3"].where(DATA.index % 5 > 0)
DATA["asked"] = (DATA.index % 5 > 0) * 1
DATA["h"] = DATA["g"].where(DATA.index % 7 > 0)
DATA["k"] = DATA["h"].astype("category")
DATA["count"] = (DATA["v"] * 3).round().astype("Int64")
V = DATA["v"]


def filled(column):
    return column.fillna(0)


# Each term, and the same as a column, in which NaN marks the rows to leave out.
TERMS = {
    "v.fillna(0)": V.fillna(0),
    "v.fillna(v.mean())": V.fillna(V.mean()),
    "v.fillna(x2**2)": V.fillna(DATA["x2"] ** 2),
    "v.notna()": V.notna() * 1,
    "pd.isna(v)": V.isna() * 1,
    "np.nan_to_num(v)": V.fillna(0),
    "filled(v)": V.fillna(0),
    "I(v.fillna(0) - v.mean())": V.fillna(0) - V.mean(),
    "np.where(asked == 1, v, 0)": V.fillna(0),
    "np.where(v.isna(), v.median(), v)": V.fillna(V.median()),
    "v.where(asked == 1, 2)": V.fillna(2),
    "I(v.notna() & (v > 0))": (V > 0) * 1,
    "I(v.isna() | (v > 0))": ~(V <= 0) * 1,
    "v.apply(lambda a: 0 if pd.isna(a) else a)": V.fillna(0),
    "count.fillna(0)": DATA["count"].fillna(0).astype(float),
    "h.fillna('none')": DATA["h"].fillna("none"),
    "k.fillna('none')": DATA["h"].fillna("none"),
    "I(v > 0)": (V > 0).astype(float).where(V.notna()),
    "np.where(v > 0, 1, 0)": (V > 0).astype(float).where(V.notna()),
    "np.where(d == 1, v > 0, 0)": ((V > 0) * DATA["d"]).where(V.notna() | (DATA["d"] == 0)),
    "I(v * v.notna())": V,
    "x3.where(x3 < 1)": DATA["x3"].where(DATA["x3"] < 1),
    "x3.mask(x3 < -1)": DATA["x3"].where(DATA["x3"] >= -1),
    "count.replace(np.nan, 0)": DATA["count"].fillna(0).astype(float),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_keeps_the_rows_that_it_has_values_for(term, quiet):
    stored = DATA.assign(stored=TERMS[term])
    fit, expected = js.probit(f"y ~ x1 + {term}", DATA), js.probit("y ~ x1 + stored", stored)
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)
    copy = pickle.loads(pickle.dumps(fit))
    for rows in (slice(0, 12), slice(0, 2)):
        np.testing.assert_allclose(copy.predict(DATA[rows]), expected.predict(stored[rows]))
    effects = fit.marginal_effects()
    assert np.isfinite(effects.to_numpy()).all()
    np.testing.assert_allclose(effects.loc["x1"], expected.marginal_effects().loc["x1"], 1e-5)
    assert np.isfinite(fit.marginal_effects("mean").to_numpy()).all()


def test_a_filled_variable_has_its_effect_among_the_rows_that_have_it():
    fit = js.logit("y ~ x1 + v.fillna(0) + v.isna()", DATA)
    chance = fit.predict()[V.notna()]
    expected = fit.params["v.fillna(0)"] * (chance * (1 - chance)).mean()
    assert fit.marginal_effects()["estimate"]["v"] == pytest.approx(expected)


def test_a_variable_that_is_also_used_bare_loses_its_rows():
    with pytest.warns(js.DataWarning, match=r"80 of 400 rows have missing values, in 'v'"):
        assert js.probit("y ~ v + I(x1 * v.fillna(0))", DATA).nobs == 320


@pytest.mark.parametrize("name", [n for n in CASES if "x2" in CASES[n].formula.replace("(x2", "")])
def test_every_estimator_keeps_filled_rows(name, quiet):
    case = CASES[name]
    gappy = case.data.assign(v=case.data["x2"].where(case.data.index % 6 > 0))
    options = {
        k: v.replace("x2", "v.fillna(0)") for k, v in case.options.items() if k == "selected"
    }
    fit = case._replace(formula=case.formula.replace("x2", "v.fillna(0)")).fit(gappy, **options)
    expected = case.fit(gappy.assign(x2=gappy["v"].fillna(0)))
    np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(gappy[:7]), expected.predict()[:7], rtol=1e-6)


def test_a_first_stage_keeps_filled_rows(quiet):
    for name, option, column in [
        ("two_stage_score", "outcomes", "x"),
        ("control_function", "first_stage", "z1"),
        ("double_index", "second", "z2"),
    ]:
        case = CASES[name]
        gappy = case.data.assign(v=case.data[column].where(case.data.index % 6 > 0))
        fit = case.fit(gappy, **{option: case.options[option].replace(column, "v.fillna(0)")})
        expected = case.fit(gappy.assign(**{column: gappy["v"].fillna(0)}))
        np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)


def test_selection_by_whether_the_outcome_is_there(mroz, quiet):
    data, terms = mroz.assign(lwage=mroz["lwage"].where(mroz["inlf"] == 1)), MROZ.split("~")[1]
    fits = [
        js.selection("lwage ~ educ + exper", data, selected=f"{seen} ~ {terms}")
        for seen in ("lwage.notna()", "inlf")
    ]
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits))
    with pytest.raises(js.DataError, match=r"no value where 'lwage' is missing.* lwage.notna\(\)"):
        js.selection("lwage ~ educ + exper", data, selected=f"I(lwage > -9) ~ {terms}")


def two_columns(data, placeholder):
    yes = data["yes"]
    higher, lower = (data["second"].astype(object).where(k, placeholder) for k in (yes, ~yes))
    answers = {"yh": data["again"].where(yes), "yl": data["again"].where(~yes)}
    return data.assign(**answers, bh=higher.infer_objects(), bl=lower.infer_objects())


@pytest.mark.parametrize("placeholder", [0, -9, 9999, "not asked", np.nan])
def test_the_bid_of_a_question_that_was_not_asked_is_ignored(placeholder, quiet):
    data, options = samples.double_bounded(300), {"method": "log_normal"}
    expected = js.valuation("yes + again ~ x1", data, bid=["bid", "second"], **options)
    split = two_columns(data, placeholder)
    fit = js.valuation("yes + yh + yl ~ x1", split, bid=["bid", "bh", "bl"], **options)
    pd.testing.assert_frame_equal(fit.mean(), expected.mean())


def test_a_placeholder_outside_a_subgroup_is_ignored(quiet):
    data = samples.survey(300).assign(w=lambda d: 1 * (d.index > 20))
    fits = (
        js.valuation("yes ~ x1", d, weights="w", method="log_normal")
        for d in (data, data.assign(bid=data["bid"] * data["w"]))
    )
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits))


def test_turnbull_keeps_filled_rows(quiet):
    data = samples.survey(300, levels=[5, 9, 12, 18])
    gappy = data.assign(yes=np.where(data["yes"], 1, np.nan), bid=data["bid"].replace(9, np.nan))
    fit = js.turnbull("yes.fillna(0) ~ bid.fillna(9)", gappy)
    pd.testing.assert_frame_equal(fit.tidy(), js.turnbull("yes ~ bid", data).tidy())


@pytest.mark.parametrize("order", ["hl", "lh"])
def test_the_follow_up_test_reads_every_column(order, quiet):
    data = samples.double_bounded(300)
    expected = js.valuation("yes + again ~ x1", data, bid=["bid", "second"]).follow_up_test()
    formula, bids = f"yes + y{order[0]} + y{order[1]} ~ x1", ["bid", *(f"b{k}" for k in order)]
    test = js.valuation(formula, two_columns(data, 0), bid=bids).follow_up_test()
    assert (test.df, test.statistic) == (2, pytest.approx(expected.statistic))


def test_open_ends_stay_open_in_logs(quiet):
    data = samples.double_bounded(300)
    data = data.assign(
        low=data["low"].clip(None, 12).where(data["low"] > 7, 0),
        high=data["high"].clip(8).where(data["high"] < 13, np.inf),
    )
    fit = js.valuation_intervals("np.log(low) + np.log(high) ~ x1", data, method="probit")
    expected = js.valuation_intervals("low + high ~ x1", data, method="log_normal")
    np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)
    with pytest.raises(js.DataError, match=r"np.log\(low - 1\).*finite numbers"):
        js.valuation_intervals("np.log(low - 1) + np.log(high) ~ x1", data)
