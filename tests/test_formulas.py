"""A formula means what its author meant. Most expectations come from columns made beforehand."""

import math
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import samples
import statsmodels.api as sm
from formulaic import model_matrix
from scipy import stats

import jaxsemi as js


@pytest.fixture
def m(mroz):
    return mroz.assign(
        g=np.array(["a", "b", "c"])[mroz.index % 3],
        year=1990 + mroz.index % 4,
        a=mroz["city"] == 1,
        b=mroz["kidsge6"] > 0,
    )


def same(found, expected, atol=1e-7):
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), rtol=1e-6, atol=atol)


def test_a_regressor_centred_by_hand(m):
    fit = js.probit("inlf ~ educ + I(exper - exper.mean())", m)
    assert fit.marginal_effects().loc["exper", "estimate"] == pytest.approx(0.0207, abs=5e-5)
    assert fit.predict(m[m["exper"] > 20]).mean() == pytest.approx(0.868, abs=5e-4)


@pytest.mark.parametrize(
    "term",
    [
        "I(exper / np.std(exper))",
        "I(exper / exper.max())",
        "I(exper - exper.median())",
        "I((exper - min(exper)) / (exper.quantile(0.9) - np.percentile(exper, 10)))",
        "I(exper - exper.sum() / len(exper))",
        "I(exper - exper[a].mean())",
        "I(exper - age.mean())",
        "exper.map(lambda exper: exper / 2)",
        "I(exper.map(lambda v: v - exper.mean()))",
        "I([2 * exper for exper in exper])",
        "I(exper + np.zeros(len(exper)))",
        "center(exper / exper.std())",
    ],
)
def test_statistics_stay_as_fitted(m, term):
    fit, plain = js.probit(f"inlf ~ educ + {term}", m), js.probit("inlf ~ educ + exper", m)
    new = pd.DataFrame({"educ": [12, 9], "exper": [50, 2.5]})
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        same(result.predict(new), plain.predict(new))
    for at in (None, "mean", {"exper": [3]}):
        pd.testing.assert_frame_equal(fit.marginal_effects(at), plain.marginal_effects(at))


def test_group_means_and_bins_stay_as_fitted(m):
    for term in ("I(exper - g.map(exper.groupby(g).mean()))", "pd.qcut(age, 3)", "pd.cut(age, 3)"):
        fit = js.probit(f"inlf ~ educ + {term}", m)
        young = m["age"] < 35
        same(fit.predict(m[young]), fit.predict()[young])


def standardise(x):
    return (x - x.mean()) / x.std()


def winsorise(x):
    return x.clip(upper=x.quantile(0.99))


@pytest.mark.parametrize(
    "term",
    [
        "exper.rank()",
        "standardise(exper)",
        "winsorise(exper)",
        "I(exper.rolling(3, min_periods=1).mean())",
        "I(exper - exper.groupby(g).transform('mean'))",
    ],
)
def test_what_cannot_be_held_is_refused_for_other_rows(m, term):
    fit = js.probit(f"inlf ~ educ + {term}", m)
    column = eval(term.removeprefix("I"), globals(), dict(m.items()))
    plain = js.probit("inlf ~ educ + column", m.assign(column=column))
    same(fit.params, plain.params)
    for ask in (lambda: fit.predict(m[:9]), lambda: fit.predict(m.assign(exper=1))):
        with pytest.raises(js.DataError, match=r"exper.*other rows.*Compute it as a column"):
            ask()
    with pytest.raises(js.DataError, match="depends on the other rows"):
        fit.marginal_effects()
    same(fit.predict(m[::-1]), plain.predict()[::-1])
    same(fit.marginal_effects(variables="educ"), plain.marginal_effects(variables="educ"))


@pytest.mark.parametrize(
    ("formula", "label", "effect"),
    [
        ("inlf ~ educ + I(kidslt6 > 0)", "I(kidslt6 > 0)", -0.281),
        ("inlf ~ age + I(educ == 12)", "I(educ == 12)", -0.025),
    ],
)
def test_a_step_has_the_effect_of_a_dummy(m, formula, label, effect):
    effects = js.probit(formula, m).marginal_effects()
    assert effects.index[1:].tolist() == [label]
    assert effects.loc[label, "estimate"] == pytest.approx(effect, abs=5e-4)


def is_senior(age):
    return 1.0 * (age >= 50)


# terms; the same with a column `step`; that column; the effects' labels
STEPS = [
    ("I(age >= age.max())", "step", "age == 60", ["I(age >= age.max())"]),
    ("I(age > 30) + age", "step + age", "age > 30", ["I(age > 30)", "age"]),
    ("C(age >= 50) + age", "step + age", "age >= 50", ["C(age >= 50)[T.True]", "age"]),
    ("np.where(age < 50, 0, 1)", "step", "age >= 50", ["np.where(age < 50, 0, 1)"]),
    ("is_senior(age)", "step", "age >= 50", ["is_senior(age)"]),
    ("np.sign(age - 49.5)", "step", "age >= 50", ["np.sign(age - 49.5)[T.1]"]),
    ("I(age // 50)", "step", "age >= 50", ["I(age // 50)"]),
    ("age.between(35, 36)", "step", "35 <= age <= 36", ["age.between(35, 36)"]),
    ("I((age > 40) & (exper > 9))", "step", "age > 40 and exper > 9",
     ["I((age > 40) & (exper > 9))"]),
    ("I(exper * (age > 40))", "exper:step", "age > 40", ["exper", "age > 40"]),
    ("I(age * (age > 40))", "age:step", "age > 40", ["age", "age > 40"]),
    ("I(age > 40) * exper", "step * exper", "age > 40", ["I(age > 40)", "exper"]),
    ("C(age > 40) + I((age > 40) * exper)", "step + step:exper", "age > 40",
     ["C(age > 40)[T.True]", "exper"]),
    ("I((age - 40) * (age > 40))", "np.maximum(age - 40, 0)", "age > 0", ["age"]),
]  # fmt: skip


@pytest.mark.parametrize(("terms", "beforehand", "step", "labels"), STEPS)
def test_steps_of_every_kind(m, terms, beforehand, step, labels):
    fit = js.probit(f"inlf ~ educ + {terms}", m)
    plain = js.probit(f"inlf ~ educ + {beforehand}", m.assign(step=m.eval(step)))
    for at in (None, "mean", {"educ": [16]}):
        same(fit.marginal_effects(at).loc[["educ", *labels]], plain.marginal_effects(at))


def test_a_step_under_an_estimated_link(m):
    fit = js.klein_spady("inlf ~ exper + educ + I(kidslt6 > 0)", m)
    plain = js.klein_spady("inlf ~ exper + educ + step", m.assign(step=m["kidslt6"] > 0))
    same(fit.marginal_effects(), plain.marginal_effects())


def with_a_jump(x):
    return x + 0.5 * (x > 19.3)


@pytest.mark.parametrize(
    "term", ["np.sqrt(exper)", "np.floor(exper / 7.3)", "with_a_jump(exper)", "I(exper % 7.3)"]
)
def test_a_term_without_a_derivative_is_refused(m, term):
    fit = js.probit(f"inlf ~ educ + {term}", m)
    with pytest.raises(js.DataError, match=r"exper.*no derivative in 'exper'.*Compute it"):
        fit.marginal_effects()
    assert fit.marginal_effects(variables="educ").index.tolist() == ["educ"]


@pytest.mark.parametrize(
    ("term", "flat"),
    [
        ("I(exper ** 2)", 0),
        ("np.cos(exper / 9)", 0),
        ("I((exper - 10) ** 3)", 10),
        ("I(np.maximum(exper - 10, 0) ** 2)", 10),
    ],
)
def test_a_term_has_a_derivative_of_zero_where_it_is_flat(m, term, flat):
    fit, at = js.probit(f"inlf ~ exper + {term}", m), {"exper": [flat]}
    slope = stats.norm.pdf(stats.norm.ppf(fit.predict(pd.DataFrame(at)))) * fit.params["exper"]
    np.testing.assert_allclose(fit.marginal_effects(at=at)["estimate"], slope, rtol=1e-5)


@pytest.mark.parametrize(("term", "value"), [("np.sqrt(exper)", 0), ("with_a_jump(exper)", 19.3)])
def test_a_term_is_refused_at_a_value_where_it_has_no_derivative(m, term, value):
    with pytest.raises(js.DataError, match="no derivative in 'exper'"):
        js.probit(f"inlf ~ {term}", m).marginal_effects(at={"exper": [value]})


@pytest.mark.parametrize(
    ("term", "released"),
    [
        ("I(exper * age)", ["exper", "age"]),
        ("I(exper ** 2 * age)", ["age", "exper"]),
        ("I(exper * np.log(Q('age')))", ["age", "exper"]),
    ],
)
def test_the_rows_of_effects_keep_their_released_order(m, term, released):
    assert js.probit(f"inlf ~ {term}", m).marginal_effects().index.tolist() == released


def test_a_ratio_whose_denominator_changes_sign_has_a_derivative(m):
    fit = js.probit("inlf ~ I(educ / (age - 40.5))", m)
    slope = stats.norm.pdf(stats.norm.ppf(fit.predict())) * fit.params.iloc[1] / (m["age"] - 40.5)
    expected = [slope.mean(), (-slope * m["educ"] / (m["age"] - 40.5)).mean()]
    same(fit.marginal_effects()["estimate"], expected)


def test_small_integers_do_not_overflow(m):
    formula, narrow = "inlf ~ age + I(age**2) + C(age >= 50)", m.astype({"age": "int8"})
    assert js.probit(formula, narrow).params["age"] == pytest.approx(0.1144, abs=5e-5)
    months = js.sls("I(age * 12) ~ exper + educ", narrow, normalize="exper", trim=None)
    same(
        months.predict(), js.sls("y ~ exper + educ", m.assign(y=m["age"] * 12), trim=None).predict()
    )
    assert "C(age // 10)[T.4]" in js.probit("inlf ~ C(age // 10)", narrow).params


def test_a_result_owns_its_data(m):
    m = m.astype({"exper": float}).assign(w=1.0 + m["city"], c=m.index // 5)
    weights, cut = m["w"].to_numpy(copy=True), [10.0]
    fit = js.probit("inlf ~ exper + g + I(age * cut[0])", m, weights=weights, cluster="c")

    def everything():
        return (
            fit.marginal_effects(),
            fit.bootstrap(8, cluster="c").tidy(),
            fit.predict().to_frame(),
        )

    before = everything()
    m.loc[:, "exper"] *= 10
    m.loc[:, "g"], m.loc[:, "c"], weights[:], cut[0], m.index.name = "a", 0, 1, 3.0, "renamed"
    for now, then in zip(everything(), before, strict=True):
        pd.testing.assert_frame_equal(now, then)


def test_a_series_from_outside_is_matched_by_its_index(m):
    s, shuffled = m["age"] / 10, m.sort_values("faminc")
    plain = js.probit("inlf ~ educ + I(exper * s)", m.assign(s=s))

    def times_s(x):
        return x * s

    for term in ("I(exper * s)", "I(exper * m['age'] / 10)", "times_s(exper)"):
        same(js.probit(f"inlf ~ educ + {term}", shuffled).params, plain.params)
    fit = js.probit("inlf ~ educ + I(exper * s)", shuffled[:600])
    plain = js.probit("inlf ~ educ + I(exper * s)", m.assign(s=s).loc[shuffled.index[:600]])
    same(fit.predict(shuffled[590:]), plain.predict(shuffled.assign(s=s)[590:]))
    same(fit.marginal_effects(), plain.marginal_effects())
    with pytest.raises(js.DataError, match="Give the new data a column 's'"):
        fit.predict({"educ": [1, 2, 3], "exper": [0, 0, 0]})


def test_a_lookup_from_outside_is_no_column(m):
    lookup, stray = pd.Series(np.sqrt(np.arange(1000))), np.ones(len(m))
    same(
        js.probit("inlf ~ educ.map(lookup)", m).params, js.probit("inlf ~ np.sqrt(educ)", m).params
    )
    for term in ("stray", "np.exp(stray)"):
        with pytest.raises(js.DataError, match="no column 'stray'"):
            js.probit(f"inlf ~ educ + {term}", m)
    assert stray.size == len(m) < len(lookup)


def test_clusters_for_the_bootstrap_are_matched_by_their_index(m, quiet):
    m.loc[3, "educ"] = np.nan
    fit, clusters = js.probit("inlf ~ educ", m), pd.Series(m.index // 10)
    expected = fit.bootstrap(16, cluster=clusters.to_numpy()).bse
    for given in (clusters.sample(frac=1, random_state=0), clusters.drop(3)[::-1], list(clusters)):
        same(fit.bootstrap(16, cluster=given).bse, expected)
    with pytest.warns(js.DataWarning, match="matched by position"):
        same(fit.bootstrap(16, cluster=clusters.set_axis(m.index + 5)).bse, expected)


def test_the_callers_functions_come_before_the_built_in_ones(m):
    def scale(x):
        return x / 100

    def log(x):
        return np.log(x + 1)

    fit = js.probit("inlf ~ scale(age) + log(exper)", m)
    same(fit.params, js.probit("inlf ~ I(age / 100) + np.log1p(exper)", m).params)


def test_unrelated_names_do_not_hide_the_built_in_functions(m):
    log, scale, C = math.log, 2.0, 10
    fit = js.probit("inlf ~ log(age) + scale(educ) + I(exper / scale) + C(city)", m)
    plain = m.assign(e=stats.zscore(m["educ"], ddof=1), x=m["exper"] / scale)
    same(fit.params, js.probit("inlf ~ np.log(age) + e + x + city", plain).params)

    def center(message):
        return message.center(C + int(log(1)))

    with pytest.warns(js.DataWarning, match="Your own 'center' failed"):
        same(js.probit("inlf ~ center(age)", m).predict(), js.probit("inlf ~ age", m).predict())
    same(
        js.probit("inlf ~ exp10(city)", m).params.iloc[1] * 9,
        js.probit("inlf ~ city", m).params["city"],
    )


@pytest.mark.parametrize("column", ["inlf", "educ", "nwifeinc"])
def test_masked_values_are_missing(m, column):
    data = {name: m[name].to_numpy() for name in ("inlf", "educ", "nwifeinc")}
    data[column] = np.ma.array(data[column], mask=m.index % 10 == 0)
    with pytest.warns(js.DataWarning, match=f"76 of 753 rows.*'{column}'"):
        fit = js.probit("inlf ~ educ + nwifeinc", data)
    same(fit.params, js.probit("inlf ~ educ + nwifeinc", m[m.index % 10 > 0]).params)


def test_a_column_named_like_an_option_keeps_its_gaps(m):
    gappy, clusters = m.assign(cluster=m["g"].mask(m.index < 20)), np.arange(len(m)) // 3
    with pytest.warns(js.DataWarning, match="20 of 753 rows"):
        fit = js.probit("inlf ~ educ + cluster", gappy, cluster=clusters)
    with pytest.warns(js.DataWarning, match="20 of 753 rows"):
        expected = js.probit("inlf ~ educ + g", m.assign(g=gappy["cluster"]), cluster=clusters)
    same(fit.tidy(), expected.tidy())


@pytest.mark.parametrize(
    "term", ["C(g, Treatment('c'))", "C(g, contr.SAS)", "C(g, levels=['c', 'a', 'b'])"]
)
def test_effects_compare_with_the_reference_level(m, term):
    fit = js.probit(f"inlf ~ educ + {term}", m)
    effects, base = fit.marginal_effects()["estimate"], fit.predict(m.assign(g="c"))
    assert effects.index.tolist() == ["educ", "g[T.a]", "g[T.b]"]
    same(effects[1:], [(fit.predict(m.assign(g=level)) - base).mean() for level in "ab"])


@pytest.mark.parametrize(
    "terms",
    [
        "year + C(year):educ",
        "g.map({'a': 1, 'b': 2, 'c': 5})",
        "I(o >= 'b')",
        "I(a & b) + I(~b)",
        "pd.get_dummies(g, drop_first=True)",
        "I((lambda v: v * 2)(educ))",
        "C(g, Sum) + poly(age, 2) + cr(exper, df=3, constraints='center')",
    ],
)
def test_what_fits_also_predicts(m, terms):
    m["o"] = pd.Categorical(m["g"], ["a", "b", "c"], ordered=True)
    fit = js.probit(f"inlf ~ {terms}", m)
    same(fit.predict(m[4:5].astype({"o": str})), fit.predict()[4:5])
    assert np.isfinite(fit.marginal_effects()).all().all()
    beforehand = model_matrix(
        terms.replace("(lambda v: v * 2)", ""), m, context={"pd": pd}, na_action="ignore"
    )
    same(fit.predict(), sm.Probit(m["inlf"], beforehand * 1.0).fit(disp=0).predict())


@pytest.mark.parametrize("storage", [bool, "boolean", "int8", float])
def test_truth_values_combine_and_count_in_any_storage(m, storage):
    stored = m.astype({"a": storage, "b": storage})
    expected = {"a & b": m["a"] & m["b"], "~b": ~m["b"], "a + b": 1 * m["a"] + m["b"]}
    expected["(age > 40) + (educ > 12)"] = 1 * (m["age"] > 40) + (m["educ"] > 12)
    for term, column in expected.items():
        plain = js.probit("inlf ~ x", m.assign(x=column))
        same(js.probit(f"inlf ~ I({term})", stored).params, plain.params)


def test_a_polars_struct_matters_only_if_it_is_used(m):
    data = pl.DataFrame({name: m[name].to_numpy() for name in ("inlf", "educ")})
    data = data.with_columns(both=pl.struct("inlf", "educ"))
    same(js.probit("inlf ~ educ", data).params, js.probit("inlf ~ educ", m).params)
    with pytest.raises(js.DataError, match="'both' holds lists or records"):
        js.probit("inlf ~ educ + both", data)


@pytest.mark.parametrize("square", ["exper**2", "exper^2", "exper*exper", "exper:exper"])
def test_a_square_that_vanishes_is_announced(m, square):
    with pytest.warns(js.DataWarning, match=r"I\(exper\*\*2\)"):
        fit = js.probit(f"inlf ~ exper + {square}", m)
    same(fit.params, js.probit("inlf ~ exper", m).params)


def test_other_arithmetic_outside_i(m):
    with pytest.warns(js.DataWarning, match=r"I\(age - educ\)"):
        js.probit("inlf ~ age - educ", m)
    assert len(js.probit("inlf ~ (age + educ)**2 - 1", m).params) == 3
    with pytest.raises(js.DataError, match=r"For a power, write \*\*"):
        js.probit("inlf ~ I(exper^2)", m)


def test_awkward_names(m):
    for estimator in (js.probit, js.klein_spady):
        with pytest.raises(js.DataError, match=r"'Intercept'.*Rename"):
            estimator("inlf ~ educ + Intercept", m.assign(Intercept=m["age"]))
    plain = js.probit("inlf ~ np.log(faminc)", m)
    same(
        js.probit("inlf ~ 0 + Intercept + np.log(faminc)", m.assign(Intercept=1)).params,
        plain.params,
    )
    dotted = m.assign(**{"fam.inc": m["faminc"], "fam.in": m["faminc"], "log": 1})
    for term in ("np.log(fam.inc)", "log(`fam.inc`)", "log(Q('fam.in'))"):
        same(js.probit(f"inlf ~ {term}", dotted).marginal_effects(), plain.marginal_effects())
    with pytest.raises(js.DataError, match=r"write `fam\.in`"):
        js.probit("inlf ~ np.log(fam.in)", dotted)


@pytest.mark.parametrize(
    ("yes", "no"),
    [
        ("1. Yes", "2. No"),
        ("Ja", "Nein"),
        ("(1) Oui", "(2) Non"),
        ("[1] Yes, worked", "[2] No, did not"),
        ("worked", "stayed home"),
    ],
)
def test_yes_is_one_and_other_labels_go_by_their_order(m, yes, no):
    fit = js.probit("y ~ educ", m.assign(y=np.where(m["inlf"] == 1, yes, no)))
    assert f"1 = {yes}" in fit.summary()
    same(fit.params, js.probit("inlf ~ educ", m).params)


def test_fits_in_threads_leave_the_warning_filters_alone(m):
    """The first thread leaves its formula while the second is still inside its own."""
    inside, done = threading.Barrier(2), threading.Event()
    waited = threading.local()

    class Pause:
        def __init__(self, last):
            self.last = last

        def __deepcopy__(self, memo):
            return self

        def __call__(self, x):
            if not vars(waited):
                waited.already = True
                inside.wait(60)
                assert not self.last or done.wait(60)
            return x

    def fit(pause):
        found = js.probit("inlf ~ pause(educ) + g", m)
        done.set()
        return found.params.iloc[1]

    expected, before = js.probit("inlf ~ educ + g", m).params["educ"], list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        same(list(pool.map(fit, [Pause(False), Pause(True)])), [expected] * 2)
    assert warnings.filters == before


def test_every_formula_of_a_two_stage_model_keeps_its_statistics():
    data = samples.two_stage(300)
    fit, plain = (
        js.two_stage_score("d ~ z", data, outcomes=f"y ~ {x}", first_stage="ols", vcov="none")
        for x in ("I(x - x.mean())", "x")
    )
    same(fit.expectations(data[:3]), plain.expectations()[:3])
