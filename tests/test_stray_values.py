"""A cell such as 999 is named if it drives a number, and only then."""

import numpy as np
import pytest
import samples
from contract import CASES, with_warnings
from samples import FORMULA

import jaxsemi as js


def with_cell(data, column, row, value):
    return data.assign(**{column: data[column].mask(data.index == row, value)})


def about_rows(fit):
    return [note for note in fit.notes if "code for no answer" in note]


@pytest.mark.parametrize("name", CASES)
def test_every_estimator_is_unmoved_by_a_code_or_names_it(name, quiet):
    case = CASES[name]
    column = {"turnbull_intervals": "high", "valuation, cells": "bid"}.get(name, case.scaled)
    row = case.data.index[case.data.get("seen", case.data["n"] > 0)][7]
    fit, clean = case.fit(with_cell(case.data, column, row, 9999)), case.fit(case.data.drop(row))
    assert not about_rows(clean)
    shared = fit.params.index.intersection(clean.params.index)
    moved = abs(fit.params - clean.params)[shared] > 0.75 * clean.bse[shared]
    assert not moved.any() or f"is 9999 in row {row}," in about_rows(fit)[0]


@pytest.mark.parametrize(("value", "rows"), [(999, [3]), (-9, [3, 5]), (99, range(0, 1000, 8))])
def test_the_warning_has_the_column_the_value_the_rows_and_the_cost(value, rows, data):
    data["age"] = np.round(40 + 4 * data["x1"])
    data.loc[rows, ["age", "y"]] = value, int(value < 0)
    clean = js.logit("y ~ age + x2", data.drop(rows))
    with pytest.warns(js.DataWarning, match=rf"'age' is {value} in (row 3|{len(rows)} rows)"):
        fit = js.logit("y ~ age + x2", data)
    assert f"'Intercept' is {clean.params['Intercept']:.4g} and not" in about_rows(fit)[0]


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([999] * 600, "999 in 600 rows"),
        ([99] * 50, "99 in 50 rows"),
        ([-1] * 50, "-1 in 50 rows"),
        ([-8, 97, 98] * 20, "-8, 97, 98 in 60 rows"),
        (range(1950, 1958), "1950, 1951, 1952, 1953, 1954 and so on in 8 rows"),
    ],
)
def test_codes_near_the_ages_or_in_most_rows_and_many_slips_are_named(values, named, data):
    data["age"] = np.round(45 + 12 * data["x2"]).clip(18, 85)
    data.loc[: len(values) - 1, "age"] = values
    with pytest.warns(js.DataWarning, match=f"'age' is {named}"):
        js.probit("y ~ x1 + age", data)


@pytest.mark.parametrize("levels", [[9, 19, 49, 99], [-1, 0, 1], [1, 2, 5, 9], [5, 10, 25, 250]])
def test_the_levels_of_a_design_are_no_codes(levels, data):
    assert not js.probit("y ~ x1 + price", data.assign(price=np.resize(levels, 1000))).notes


@pytest.mark.parametrize(("value", "rows"), [(-1, 400), (1950, 1), (1950, 700)])
def test_a_long_column_is_searched_as_a_short_one_is(value, rows):
    data = samples.single_index(20_000)
    data["age"] = np.round(45 + 12 * data["x2"]).clip(18, 85)
    data.loc[: rows - 1, ["age", "y"]] = value, int(value > 0)
    with pytest.warns(js.DataWarning, match=f"'age' is {value} in"):
        js.probit("y ~ x1 + age", data)


def test_a_row_that_only_a_term_sends_far_out_is_named(data):
    data = with_cell(data.assign(size=np.exp(0.3 * data["x2"])), "size", data["y"].idxmin(), 1e-4)
    with pytest.warns(js.DataWarning, match=r"'I\(1 / size\)' is 10000 in row 2,"):
        js.probit("y ~ x1 + I(1 / size)", data)


@pytest.mark.parametrize(("option", "rows"), [("frequencies", 1), ("weights", 15)])
def test_a_code_among_weights_or_counts_is_named(option, rows, data):
    data["n"] = np.where(data.index < rows, 999, 1 + data["d"])
    with pytest.warns(js.DataWarning, match="'n' is 999 in"):
        js.probit(FORMULA, data, **{option: "n"})


def test_a_row_that_drives_only_the_effects_at_the_mean_is_named_there(data):
    row = data["y"].idxmax()
    fit, clean = js.probit(FORMULA, with_cell(data, "x1", row, 999)), js.probit(FORMULA, data[1:])
    assert row == 0
    right = clean.marginal_effects("mean")["estimate"]["x1"]
    with pytest.warns(js.DataWarning, match=f"999 in row 0.*effect of 'x1' is {right:.4g} and not"):
        fit.marginal_effects("mean")
    np.testing.assert_allclose(fit.marginal_effects(), clean.marginal_effects(), 0.01, 1e-9)


def test_a_far_row_that_changes_nothing_is_not_mentioned(data):
    assert not js.probit(FORMULA, with_cell(data, "x1", data["y"].idxmax(), 999)).notes


def test_a_code_in_a_numeric_outcome_is_named(data, quiet):
    fit = js.sls("level ~ x1 + x2 + x3", with_cell(data, "level", 11, 999))
    assert "'level' is 999 in row 11" in about_rows(fit)[0]


def test_a_row_that_drives_the_selection_test_is_named(quiet):
    data = samples.second_index()
    data["wage"] = (data["x1"] - data["x2"] + np.random.default_rng(3).normal(size=1000)).where(
        data["seen"]
    )
    row = data["seen"].idxmax()
    fit = js.selection(
        "wage ~ x1 + x2", with_cell(data, "x2", row, 999), selected="seen ~ z2 + x1 + x2"
    )
    assert fit.params["x2"] == pytest.approx(-1, abs=0.1)
    assert f"'x2' is 999 in row {row}" in about_rows(fit)[0]
    assert f"'x2' is 999 in row {row}" in about_rows(fit.baseline)[0]


@pytest.mark.parametrize(("column", "value"), [("x1", 99999), ("bid", 9999)])
def test_a_yes_with_a_code_is_named_in_a_valuation(column, value, quiet):
    data = samples.survey()
    row = data["yes"].idxmax()
    fit = js.valuation("yes ~ x1 + x2", with_cell(data, column, row, value))
    assert f"'{column}' is {value} in row {row}" in about_rows(fit)[0]


def test_an_instruments_code_is_named_and_each_f_is_labelled():
    data = with_cell(samples.second_index(), "z1", 5, 99)
    fit, raised = with_warnings(lambda: js.control_function(FORMULA, data, first_stage="x3 ~ z1"))
    assert any("'z1' is 99 in row 5" in message for message in raised)
    assert any("weak (robust first-stage F" in message for message in raised)
    assert f"classical F = {fit.first_stage_f:.2f}, robust F = " in fit.summary()


@pytest.mark.parametrize("agrees", [True, False])
@pytest.mark.parametrize("column", ["x1", "x2", "x3"])
def test_the_smoothed_score_keeps_its_errors_beside_a_code(column, agrees, data, quiet):
    row = data.index[data["y"] == ((column != "x2") == agrees)][0]
    clean = js.smoothed_score(FORMULA, data.drop(row))
    for value in (99, 999, 1e6):
        fit = js.smoothed_score(FORMULA, with_cell(data, column, row, value))
        np.testing.assert_allclose(fit.bse, clean.bse, rtol=0.05)


def test_the_warning_survives_new_clusters(data, quiet):
    fit = js.probit(FORMULA, with_cell(data, "x1", data["y"].idxmin(), 999))
    assert about_rows(fit.bootstrap(8, cluster=data.index // 4))
