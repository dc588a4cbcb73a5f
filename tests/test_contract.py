"""One contract for every estimator and every number that it reports. See contract.py."""

import inspect
import pickle
from functools import cache

import contract
import numpy as np
import pandas as pd
import pytest
from contract import CASES, ESTIMATORS, EXCEPTIONS, bootstrap, estimator
from scipy.special import logit

import jaxsemi as js

pytestmark = [pytest.mark.usefixtures("quiet")]
each_case = pytest.mark.parametrize("name", CASES)


def numbers(name, fit, data=None):
    return contract.numbers(fit, (CASES[name].data if data is None else data).loc[[3, 8, 21]])


@cache
def plain(name):
    fit = CASES[name].fit()
    return fit, numbers(name, fit)


def tail_arm(end, estimate):
    """How a probability's limit moves with the critical value, in which its logit is linear."""
    arm = end * (1 - end) * abs(logit(end) - logit(estimate))
    return arm.where(np.isfinite(arm), 0)


def assert_same(found, expected, name="", rule=None):
    allowed = [a.errors for a in EXCEPTIONS.get(rule, ()) if name in a.cases]
    assert found.keys() == expected.keys() >= {"coefficients", "predictions"}
    for kind, table in expected.items():
        # Estimates are as exact as the solvers, whose tolerances are shares of a standard error.
        error = table["std_error"].fillna(0) if "std_error" in table else 0.1
        width = (table["upper"] - table["lower"]).fillna(0).clip(0, 1e9) if "upper" in table else 0
        for column in table:
            mine, theirs, loose = found[kind][column], table[column], 0.0
            if allowed and column != "estimate":
                if allowed[0] is None:
                    continue
                loose = allowed[0]
            scale = {"statistic": 1 + abs(theirs), "p_value": 1.0, "std_error": error}.get(
                column, np.maximum(2 * error, width / 2)
            )
            if loose and kind == "prediction intervals" and column in ("lower", "upper"):
                scale = np.maximum(scale, tail_arm(theirs, table["estimate"]))
            if loose and column in ("lower", "upper"):  # an end on its way to infinity moves fast
                scale = np.where((error > 0) & (width > 20 * error), np.inf, scale)
            close = abs(mine - theirs) <= 1e-7 * abs(theirs) + 1e-9 + (2e-3 + loose) * scale
            same = close | (mine == theirs) | (mine.isna() & theirs.isna())
            assert same.all(), f"{kind}, {column}: {mine.tolist()} against {theirs.tolist()}"


def written_out(data):
    return data.loc[data.index.repeat(data["n"])]


def test_every_estimator_is_listed_and_refuses_an_unknown_keyword():
    functions = (name for name in js.__all__ if inspect.isfunction(getattr(js, name)))
    found = {n for n in functions if "missing" in inspect.signature(getattr(js, n)).parameters}
    assert found == set(ESTIMATORS)
    for name in found:
        with pytest.raises(TypeError, match=rf"{name}\(\) got an unexpected keyword .*'wieghts'"):
            CASES[name].fit(wieghts="w")


@each_case
def test_counts_equal_rows_written_out(name):
    case = CASES[name]
    counted, rows = (
        case.fit(frequencies="n", weights="w"),
        case.fit(written_out(case.data), weights="w"),
    )
    assert len(counted.predict()) == len(case.data) < counted.nobs
    assert_same(numbers(name, counted), numbers(name, rows), name, "counts")
    if name not in contract.NO_BOOTSTRAP:
        # Equal draws give equal numbers, however few they are.
        draws = 32 if any(name in a.cases for a in EXCEPTIONS["counts, resampled"]) else 8
        tables = (numbers(name, bootstrap(fit, draws)) for fit in (counted, rows))
        assert_same(*tables, name, "counts, resampled")


@each_case
def test_counts_within_clusters_and_strata_equal_rows_written_out(name):
    case, groups = CASES[name], {"cluster": "c", "strata": "s"}
    counted, rows = case.fit(frequencies="n", **groups), case.fit(written_out(case.data), **groups)
    assert_same(numbers(name, counted), numbers(name, rows), name, "counts")


@each_case
def test_trials_equal_rows_written_out(name):
    case = CASES[name]
    takes_trials = "trials" in inspect.signature(estimator(case.estimator)).parameters
    assert takes_trials == (name not in contract.NO_TRIALS)
    if name in contract.REFUSES_TRIALS:
        with pytest.raises(js.DataError, match="frequencies="):
            case.fit(trials="n")
    elif takes_trials:
        case = case._replace(formula=case.formula.replace("level", "y"))
        outcome, data = case.formula.split()[0], case.data
        successes = np.maximum(data["n"] * data[outcome] - (data["n"] == 3), 0)
        rows = written_out(data)
        rows = rows.assign(**{outcome: rows.groupby(level=0).cumcount() < successes[rows.index]})
        counted = case.fit(data.assign(**{outcome: successes}), trials="n")
        assert counted.predict().index.equals(data.index)
        assert_same(numbers(name, counted), numbers(name, case.fit(rows)), name, "counts")


@each_case
def test_rows_of_weight_zero_equal_rows_dropped(name):
    case = CASES[name]
    data = case.data.assign(w=case.data["w"] * (case.data["unit"] % 10 != 9))
    fits = case.fit(data, weights="w"), case.fit(data[data["w"] > 0], weights=7 * data["w"])
    assert_same(*(numbers(name, fit) for fit in fits))


@each_case
def test_clusters_of_one_equal_no_clusters(name):
    sandwich = contract.SANDWICH.get(name)
    expected = numbers(name, CASES[name].fit(**sandwich)) if sandwich else plain(name)[1]
    assert_same(numbers(name, CASES[name].fit(cluster="unit")), expected, name, "clusters of one")


@pytest.mark.parametrize("name", [name for name in CASES if name not in contract.NO_BOOTSTRAP])
def test_groups_named_at_the_fit_equal_groups_named_at_the_bootstrap(name):
    case = CASES[name]
    early = bootstrap(case.fit(cluster="c", strata="s"), 8)
    late = bootstrap(plain(name)[0], 8, cluster=case.data["c"][::-1], strata=case.data["s"])
    assert_same(numbers(name, late), numbers(name, early))
    assert not np.allclose(late.draws.std(), bootstrap(plain(name)[0], 8).draws.std())


@each_case
def test_row_order_does_not_matter(name):
    shuffled = CASES[name].fit(CASES[name].data.sample(frac=1, random_state=0))
    assert_same(numbers(name, shuffled), plain(name)[1], name, "row order")


@each_case
def test_units_do_not_matter(name):
    def without_units(tables):
        ratios = {
            kind: (table["estimate"] / table["std_error"]).to_frame("statistic")
            for kind, table in tables.items()
            if "std_error" in table
        }
        tests = {kind: table[["p_value"]] for kind, table in tables.items() if "test" in kind}
        return {
            kind: t.reset_index(drop=True)
            for kind, t in {**ratios, **tests, "predictions": tables["predictions"]}.items()
        }

    case = CASES[name]
    scaled = ["low", "high", "bid"] if name == "turnbull_intervals" else [case.scaled]
    data = case.data.assign(**{column: 1000 * case.data[column] for column in scaled})
    found = numbers(name, case.fit(data), data)
    assert_same(without_units(found), without_units(plain(name)[1]), name, "units")


def slopes(tables):
    """What the origin of a regressor has no bearing on."""
    kept = {k: t for k, t in tables.items() if k in ("coefficients", "baseline", "effects")}
    kept = {
        k: t[~t.index.get_level_values(-1).str.contains(r"Intercept|mean\(U\)|cut\[")]
        for k, t in kept.items()
    }
    return {**kept, **{k: table for k, table in tables.items() if k.startswith("prediction")}}


@pytest.mark.parametrize("name", [name for name in CASES if name not in contract.NO_REGRESSOR])
def test_adding_200000_to_a_regressor_changes_no_slope(name):
    case = CASES[name]
    # To shift a term whose coefficient varies is to add a varying intercept.
    columns = ("x1",) if name == "varying_coefficients" else (case.scaled, "z2")
    shifted = [column for column in columns if column in case.data]
    data = case.data.assign(**{column: case.data[column] + 200_000 for column in shifted})
    fit = case.fit(data)
    assert fit.converged
    assert_same(slopes(numbers(name, fit, data)), slopes(plain(name)[1]), name, "origin")


@each_case
def test_an_amount_stored_as_a_category_changes_nothing(name):
    case, options = CASES[name], {"weights": "w", "frequencies": "n"}
    amounts = ["w", "n", "bid", "second", "low", "high", "level"]
    amounts += {"control_function": ["x3"], "varying_coefficients": ["z"]}.get(name, [])
    amounts += ["y"] * (name == "two_stage_score")
    data = case.data.astype({column: "category" for column in amounts if column in case.data})
    found = numbers(name, case.fit(data, **options), data)
    assert_same(found, numbers(name, case.fit(**options)))


@each_case
def test_zero_weights_and_missing_outcomes_give_the_same_errors(name):
    case, options = CASES[name], {"weights": "w", "cluster": "c", "strata": "s"}
    inside = case.data["c"] % 7 > 0
    outcomes = case.formula.split(" ~ ")[0].split(" + ")
    outcomes = {"selection": ["seen"], "turnbull_intervals": ["low", "high"]}.get(
        case.estimator, outcomes
    )
    gaps = {c: case.data[c].where(inside) for c in [*outcomes, "none"] if c in case.data}
    weightless = case.fit(case.data.assign(w=case.data["w"] * inside), **options)
    expected = numbers(name, weightless)
    assert_same(numbers(name, case.fit(case.data.assign(**gaps), **options)), expected)
    assert f"t({case.data['c'].nunique() - 4})" in weightless.cov_type


@pytest.mark.parametrize("name", [name for name in CASES if name not in contract.NO_BOOTSTRAP])
def test_p_values_agree_with_intervals(name):
    fit, checked = plain(name)[0], 0
    for term, p in fit.pvalues.dropna().items():
        # Resampled p-values move in steps of a draw.
        step = 1e-3 * p if fit.draws is None else 2.01 / (len(fit.draws) + 1)
        for alpha in {p + step, p - step, 0.1, 0.3}:
            if 1e-10 < alpha < 0.4 and abs(alpha - p) >= 0.99 * step:
                lower, upper = fit.conf_int(alpha).loc[term]
                assert (lower > 0 or upper < 0) == (p < alpha), (term, alpha)
                checked += 1
    assert checked >= 2


@each_case
def test_it_pickles(name):
    fit, expected = plain(name)
    copy = pickle.loads(pickle.dumps(fit))
    assert (type(copy), str(copy)) == (type(fit), str(fit))
    assert_same(numbers(name, copy), expected)
    if name not in contract.NO_BOOTSTRAP:
        clusters = CASES[name].data["c"]
        pd.testing.assert_frame_equal(
            *(bootstrap(f, 8, cluster=clusters, strata=clusters % 4).tidy() for f in (copy, fit))
        )


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (name, option)
        for name in (*ESTIMATORS, "poisson")
        for option, parameter in inspect.signature(estimator(name)).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and option not in contract.NEED_NO_EFFECT
    ],
)
def test_each_option_changes_something_or_warns(name, option):
    def numbers_of(fit):
        """Not the summary, which may only repeat the option."""
        facts = fit.objective, fit.bandwidth, fit.converged, getattr(fit, "gap", None)
        return fit.tidy(), fit.predict(), pd.Series(facts, dtype=float)

    case, value, before = CASES[name], contract.OPTIONS[option], plain(name)[0]
    if harder := contract.HARDER.get((name, option)):
        case = case._replace(options={**case.options, **harder})
        before = case.fit()
    value = value.get(name, value[None]) if isinstance(value, dict) else value
    accepted = inspect.signature(estimator(name)).parameters
    along = {k: v for k, v in contract.ALONG_WITH.get(option, {}).items() if k in accepted}
    other = case.data.get("bid", case.data.get("z", 0)) ** 1.1
    data = case.data.assign(other=other)
    if option == "zero":  # some of those who accepted nothing
        data["low"] = data["low"].where(data.index % 5 > 0) if "low" in data else np.nan
        data["nothing"] = data["low"].isna() & ~(data["yes"] & ("low" not in case.formula))
        data["nothing"] &= data.index % 5 == 0
    fit = case.fit(data, **{option: value, **along})
    warned = any(f"{option}=" in note for note in set(fit.notes) - set(before.notes))
    assert warned or not all(
        a.equals(b) for a, b in zip(numbers_of(fit), numbers_of(before), strict=True)
    )
