import numpy as np
import pandas as pd
import pytest
from samples import FORMULA

import jaxsemi as js


def put(column, value):
    return lambda d: d.assign(
        **{column: d[column].astype(object).mask(d.index == 7, value).infer_objects()}
    )


def same(data):
    return data


REFUSED = [
    (FORMULA, put("x2", np.inf), {}, "'x2' must hold finite numbers.*row 7"),
    (FORMULA, put("x2", np.nan), {"missing": "raise"}, r"'x2' \(1\).*missing='drop'"),
    (FORMULA, put("x2", "refused"), {}, "'x2' looks like numbers.*'refused'.*row 7"),
    (FORMULA, lambda d: d.assign(x2=d["x2"].astype(str)), {}, "'x2' looks like numbers.*text"),
    (FORMULA, lambda d: d.assign(x2=np.nan), {}, "No row is complete.*'x2'"),
    (FORMULA, lambda d: d.assign(x2=1e200 * d["x2"]), {}, "'x2' has values beyond"),
    (FORMULA, lambda d: d.assign(x2=3.3), {}, "'x2' is constant"),
    (FORMULA, lambda d: d.assign(x2="a"), {}, "'x2' is constant"),
    (FORMULA, lambda d: d.assign(x3=2 * d["x1"] + 1), {}, "'x1', 'x3' are collinear"),
    (FORMULA, lambda d: d.assign(x2=pd.Timestamp("2020")), {}, "'x2' holds datetime"),
    (FORMULA, lambda d: d.assign(y=1), {}, "'y' is constant"),
    (FORMULA, put("y", 2), {}, "'y' is not binary"),
    (FORMULA, lambda d: d[:20], {}, "too few rows"),
    (FORMULA, lambda d: d[:0], {}, "no rows"),
    (FORMULA, lambda d: d.to_numpy(), {}, "DataFrame or a dict"),
    (FORMULA, lambda d: d.rename(columns={"d": "x1"}), {}, "More than one column is named 'x1'"),
    (FORMULA, same, {"weights": "x2"}, "'x2' are negative"),
    (FORMULA, same, {"weights": [1, 2]}, "one value for each"),
    (FORMULA, same, {"normalize": "x11"}, "Did you mean 'x1'"),
    (FORMULA, same, {"bandwidth": -1}, "positive number"),
    (FORMULA, same, {"bandwidth": 1e-4}, "no neighbours"),
    (FORMULA, same, {"vcov": "cluster"}, "cluster="),
    (FORMULA, same, {"trim": 0.7}, "below 0.5"),
    (FORMULA, same, {"device": "tpu"}, "not available"),
    (FORMULA, same, {"dtype": "float16"}, "float32"),
    (FORMULA, lambda d: d.assign(y=d["x1"] > d["x2"]), {}, "Perfect separation: 'x1', 'x2' can"),
    (
        "y ~ x1 + d",
        lambda d: d.assign(d=(d["y"] == 1) & (d.index < 20)),
        {},
        "Perfect separation: 'd' can",
    ),
    ("y ~ x1 + g", put("g", "aa"), {}, "only one row has 'aa'; is that a typo"),
    ("y ~ d + g", same, {}, "No regressor is continuous"),
    ("y ~ x1 + levle", same, {}, "no column 'levle'. Did you mean 'level'"),
    ("y ~ x1 + np.log(x2)", same, {}, r"'np.log\(x2\)' is infinite or undefined"),
    ("y ~ x1 + C(x2)", same, {}, "1,000 categories; the limit is 500"),
    (
        "y ~ x1 + C(a):C(b)",
        lambda d: d.assign(a=d.index % 99, b=d.index % 97),
        {},
        "the limit is 1,000",
    ),
    ("y ~ my x", lambda d: d.assign(**{"my x": d["x1"]}), {}, "backticks"),
    ("y ~ x1 + y", same, {}, "also a regressor"),
    ("y ~ 1", same, {}, "no regressors"),
    ("y x1", same, {}, "formula"),
    ("y ~ (x1", same, {}, "cannot be read"),
]


@pytest.mark.parametrize(("formula", "spoil", "options", "message"), REFUSED)
def test_bad_input_is_refused_with_its_cause(data, formula, spoil, options, message):
    with pytest.raises(js.DataError, match=message):
        js.klein_spady(formula, spoil(data), **options)


def test_missing_rows_are_counted_and_the_input_is_untouched(data):
    data.loc[[3, 4], "x2"], data.loc[5, "bowl"] = np.nan, np.nan
    before = data.copy()
    with pytest.warns(js.DataWarning, match="2 of 1,000 rows") as caught:
        fit = js.probit(FORMULA, data)
    assert caught[0].filename == __file__
    assert fit.nobs == 998
    assert "2 of 1,000 rows" in fit.summary()
    pd.testing.assert_frame_equal(data, before)
    with pytest.warns(js.DataWarning, match="NaN"):
        assert fit.predict(data[:6]).isna().tolist() == [False] * 3 + [True] * 2 + [False]


@pytest.mark.parametrize(
    ("recode", "level"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({1: "Yes ", 0: "no"}), "Yes"),
        (lambda y: y.astype("Int64") + 1, "2"),
        (lambda y: pd.Categorical.from_codes(y, ["train", "car"]), "car"),
    ],
)
def test_two_levels_in_any_form(data, recode, level):
    fit = js.probit(FORMULA, data.assign(y=recode(data["y"])))
    assert f"1 = {level}" in fit.summary()
    pd.testing.assert_series_equal(fit.params, js.probit(FORMULA, data).params)


def test_formulas_see_the_callers_functions_and_new_rows_keep_the_coding(data):
    def halve(x):
        return x / 2

    fit = js.probit("y ~ halve(x1) + g + C(d) + scale(x2)", data)
    np.testing.assert_allclose(fit.predict(data[5:6]), fit.predict()[5:6])
    for column, value in (("g", "z"), ("d", 3)):
        with pytest.raises(
            js.DataError, match=f"'{column}' has categories that the fit never saw: '{value}'"
        ):
            fit.predict(data.assign(**{column: value}))
    with pytest.raises(js.DataError, match="no column 'x2'"):
        fit.predict(data.drop(columns="x2"))


def test_series_weights_follow_their_labels(data):
    weights = data["x1"].abs()
    pd.testing.assert_series_equal(
        js.probit(FORMULA, data, weights=weights[::-1]).params,
        js.probit(FORMULA, data, weights=weights).params,
    )


@pytest.mark.parametrize(("first", "cause"), [("d", "discrete"), ("noise", "weak")])
def test_a_poor_normalising_term_gets_a_better_one_named(data, first, cause):
    data["noise"] = np.random.default_rng(5).normal(size=len(data))
    with pytest.warns(js.IdentificationWarning, match=f"'{first}' is {cause}.*normalize='x1'"):
        js.klein_spady(f"y ~ {first} + x1 + x3", data)


def test_pure_noise_is_called_out(data):
    with pytest.warns(js.IdentificationWarning) as caught:
        js.klein_spady("d ~ x1 + x2 + x3", data)
    assert any("no more of the outcome than chance" in str(w.message) for w in caught)
