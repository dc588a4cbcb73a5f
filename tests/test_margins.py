"""Margins, contrasts and effects by group."""

import pickle

import contract
import jax
import margins_calls
import numpy as np
import pandas as pd
import pytest
import samples
from samples import FORMULA
from scipy import stats

import jaxsemi as js
from jaxsemi._inference import joint
from jaxsemi._models.single_index.link import KernelLink

ENDS = {"x2": (-0.5, 0.5)}
NUMBERS = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def rows():
    data = samples.single_index()
    return data.assign(high=data["x1"] > 0, c=data.index // 5, s=data.index // 250)


@pytest.fixture(scope="module")
def probit(rows):
    return js.probit(FORMULA + " + d + g", rows)


@pytest.fixture(scope="module")
def kernel(rows):
    return js.klein_spady(FORMULA, rows)


def assert_tables_close(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=rtol)


@pytest.mark.parametrize("call", margins_calls.CALLS)
def test_known_links_match_marginaleffects(call):
    model, ask, _ = margins_calls.CALLS[call]
    theirs = pd.read_csv(margins_calls.REFERENCE).query("call == @call")
    assert_tables_close(ask(margins_calls.fitted(model)), theirs, rtol=1e-5)


def test_the_covariance_and_the_joint_test_follow_the_delta_method(rows):
    fit = js.probit(FORMULA, rows)
    x = np.column_stack([np.ones(len(rows)), rows[samples.BETA.index]])
    gradients = pd.DataFrame(stats.norm.pdf(x @ fit.params)[:, None] * x).groupby(rows["g"]).mean()
    covariance = gradients.to_numpy() @ fit.cov_params().to_numpy() @ gradients.to_numpy().T
    table = fit.margins(by="g")
    np.testing.assert_allclose(fit.cov_params(table), covariance, rtol=1e-8)
    np.testing.assert_allclose(
        fit.cov_params(table.iloc[[2, 0]]), covariance[np.ix_([2, 0], [2, 0])], rtol=1e-8
    )

    matrix = np.array([[-1, 1, 0], [-1, 0, 1]])
    gaps = matrix @ table["estimate"]
    statistic = gaps @ np.linalg.solve(matrix @ covariance @ matrix.T, gaps)
    for hypothesis in ("pairwise", "reference", "sequential", matrix):
        test = fit.wald_test(fit.margins(by="g", hypothesis=hypothesis))
        assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-6)


def test_sampled_regressors_add_the_spread_of_the_predictions(rows, probit):
    fixed, sampled = (probit.margins(by="g", regressors=r) for r in ("fixed", "sampled"))
    spread = probit.predict().groupby(rows["g"]).sem()
    # A probit's scores are uncorrelated with the regressors, but for sampling noise.
    np.testing.assert_allclose(sampled["std_error"], np.hypot(fixed["std_error"], spread), 0.03)


def test_grids_are_crossed_and_the_released_lists_stay_paired(probit):
    at = {"x1": [0, 1], "x2": [-1, 2]}
    assert probit.margins(at).index.tolist() == [(0, -1), (0, 2), (1, -1), (1, 2)]
    assert probit.margins(pd.DataFrame(at)).index.tolist() == [(0, -1), (1, 2)]
    paired = probit.marginal_effects(at, variables="x3")
    crossed = probit.marginal_effects(at, variables="x3", cross=True)
    assert (paired.index.names[0], crossed.index.names) == ("at", ["x1", "x2", "variable"])
    assert_tables_close(paired, crossed.iloc[[0, 3]])


def test_a_bar_compares_only_rows_that_share_a_label(probit):
    each = probit.marginal_effects(variables=["x1", "x2"], by="high")["estimate"]
    found = probit.marginal_effects(
        variables=["x1", "x2"], by="high", hypothesis="reference | variable"
    )
    np.testing.assert_allclose(found["estimate"], each[True] - each[False])
    assert found.index[0] == ("x1", "(high = True) - (high = False)")


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", contract.CASES)
def test_every_result_agrees_with_itself_or_names_one_that_predicts(name):
    case = contract.CASES[name]
    own, column = case.fit(), case.scaled
    own = own.predicting("level", 4) if name == "ordered" else own
    if "score" in name or "urnbull" in own.model:
        with pytest.raises(js.DataError, match=r"no margin.*(klein_spady|spline)"):
            own.margins()
        return
    for fit in filter(None, [own, getattr(own, "baseline", None)]):
        ends = tuple(case.data[column].quantile([0.3, 0.7]))
        difference = fit.margins({column: ends}, by="s", hypothesis="sequential | s")
        contrasts = fit.contrasts({column: ends}, by="s")
        np.testing.assert_allclose(difference["estimate"], contrasts["estimate"], rtol=1e-6)
        np.testing.assert_allclose(difference["std_error"], contrasts["std_error"], rtol=0.05)
        counted = case.data[case.data["seen"]] if case.estimator == "selection" else case.data
        shares = counted["s"].value_counts(normalize=True).sort_index().to_numpy()
        whole = fit.contrasts({column: ends})["estimate"].item()
        assert shares @ contrasts["estimate"] == pytest.approx(whole, rel=1e-3)


def test_a_free_link_finds_the_true_margins_and_elasticities(rows, kernel):
    def truth(x2):
        return stats.logistic.cdf(rows[samples.BETA.index].assign(x2=x2) @ samples.BETA, scale=0.7)

    def by_group(values):
        return pd.Series(values).groupby(rows["high"]).mean().to_numpy()

    chances = truth(rows["x2"])
    slopes = -chances * (1 - chances) / 0.7
    expected = {
        "dydx": slopes,
        "dyex": slopes * rows["x2"],
        "eydx": slopes / chances,
        "eyex": slopes / chances * rows["x2"],
    }
    pairs = [(kernel.contrasts(ENDS, by="high"), truth(0.5) - truth(-0.5))]
    pairs += [(kernel.margins({"x2": 0.5}, by="high"), truth(0.5))]
    for method, values in expected.items():
        pairs += [(kernel.marginal_effects(variables="x2", by="high", method=method), values)]
    for table, values in pairs:
        assert (abs(table["estimate"] - by_group(values)) < 3 * table["std_error"]).all()
        assert (table["std_error"] < 0.25 * abs(table["estimate"]).max()).all()


def test_the_mean_prediction_of_a_free_link_is_as_unsure_as_the_mean_outcome(rows, kernel):
    assert kernel.margins()["std_error"].item() == pytest.approx(rows["y"].sem(), rel=0.03)
    alike = rows["y"].rank(method="first").sub(1) // 5
    clustered = js.klein_spady(FORMULA, rows, cluster=alike).margins()["std_error"].item()
    assert clustered == pytest.approx(rows["y"].groupby(alike).mean().sem(), rel=0.05)


def test_random_groups_differ_by_as_much_as_their_errors_say(rows, kernel):
    rng = np.random.default_rng(0)
    tables = [
        kernel.marginal_effects(variables="x2", by=rng.integers(20, size=len(rows)))
        for _ in range(10)
    ]
    centred = np.eye(20) - 1 / 20
    seen = np.mean([np.sum((centred @ table["estimate"]) ** 2) for table in tables])
    said = np.mean([np.trace(centred @ kernel.cov_params(t).to_numpy() @ centred) for t in tables])
    assert said / seen == pytest.approx(1, abs=0.25)


def test_a_control_function_averages_its_structural_function():
    data = samples.second_index()
    fit = js.control_function(FORMULA, data, first_stage="x3 ~ z1")
    table = fit.margins({"x3": [-0.5, 0.5]})
    # The structural error -0.6 v - 0.8 e is standard normal.
    truth = [stats.norm.cdf(data["x1"] - data["x2"] + 0.5 * x3).mean() for x3 in (-0.5, 0.5)]
    assert (abs(table["estimate"] - truth) < 3 * table["std_error"]).all()
    assert table["std_error"].max() < 0.03


@pytest.mark.parametrize("groups", [{}, {"cluster": "c", "strata": "s"}])
def test_the_bootstrap_agrees_with_the_formulas(rows, groups):
    fit = js.logit(FORMULA, rows, **groups)
    drawn = fit.bootstrap(400)
    formula, draws = fit.margins(by="high", regressors="sampled"), drawn.margins(by="high")
    assert_tables_close(draws, formula, rtol=0.12)
    correlations = [f.cov_params(t).iloc[0, 1] / t["std_error"].prod()
                    for f, t in ((fit, formula), (drawn, draws))]  # fmt: skip
    assert correlations[0] == pytest.approx(correlations[1], abs=0.15)


def test_binned_rows_and_random_groups_of_units_change_little(monkeypatch):
    data = samples.single_index(70_000).assign(high=lambda d: d["x1"] > 0)
    fit = js.klein_spady(FORMULA, data)
    assert fit._response._binned is not None
    binned = fit.marginal_effects(variables="x2", by="high")
    monkeypatch.setattr(joint, "_MOST_CELLS", 1)
    grouped = fit.marginal_effects(variables="x2", by="high")
    monkeypatch.undo()
    monkeypatch.setattr(KernelLink, "oversmoothed", lambda *_: None)
    monkeypatch.setattr(KernelLink, "_binned", property(lambda _: None))
    exact = fit.marginal_effects(variables="x2", by="high")
    assert (abs(binned["estimate"] - exact["estimate"]) < 0.02 * exact["std_error"]).all()
    np.testing.assert_allclose(binned["std_error"], exact["std_error"], rtol=0.005)
    assert_tables_close(grouped, binned)
    scale = exact["std_error"].prod()
    np.testing.assert_allclose(fit.cov_params(grouped), fit.cov_params(exact), atol=0.05 * scale)


@pytest.mark.parametrize(
    "options",
    [{}, {"frequencies": "n"}, {"cluster": "c"}, {"strata": "s"}, {"cluster": "c", "strata": "s"}],
)
def test_deviations_square_to_the_designs_covariance(options):
    sampling = contract.CASES["logit"].fit(**options)._inference.sampling
    scores = np.random.default_rng(0).normal(size=(contract.ROWS, 2)) + 1
    deviations = np.array([sampling.deviations(column) for column in scores.T])
    with jax.enable_x64(True):
        np.testing.assert_allclose(deviations @ deviations.T, sampling.covariance(scores))


def test_a_counterfactual_beyond_the_fitted_index_gives_the_share_of_rows(rows, kernel, probit):
    fitted = rows[samples.BETA.index] @ kernel.params
    share = (fitted - rows["x1"] + 5 > fitted.max()).mean()
    with pytest.warns(js.ExtrapolationWarning, match=f"x1 = 5', {share:.1%} of the rows"):
        table = kernel.margins({"x1": [0, 5]})
    assert f"{share:.1%} of the rows" in " ".join(js.compare([table]).split())
    assert probit.margins({"x1": 5})["estimate"].item() > 0.95  # a known link needs no warning


def test_groups_come_from_names_or_values_and_outlast_changes_and_storage(rows):
    data = rows.assign(x1=rows["x1"].where(rows.index % 9 > 0), name=rows.index.map("n{}".format))
    with pytest.warns(js.DataWarning, match="missing"):
        fit = js.probit(FORMULA, data)
    expected = fit.predict(data.dropna()).groupby(data["g"]).mean()
    shuffled, values = data["g"][::-1], data["g"].to_numpy().copy()
    data["g"] = "changed"
    stored = pickle.dumps(fit)
    for own, by in ((fit, "g"), (fit, shuffled), (fit, values), (pickle.loads(stored), "g")):
        np.testing.assert_allclose(own.margins(by=by)["estimate"], expected)
    assert b"n998" not in stored
    with pytest.raises(js.DataError, match="A stored fit keeps only"):
        pickle.loads(stored).margins(by="name")


def test_rows_and_combinations_in_no_group_are_reported(rows, probit):
    with pytest.warns(js.DataWarning, match="10 of 1,000 rows have no value of 'g'"):
        probit.margins(by=rows["g"].where(rows.index >= 10))
    with pytest.warns(js.DataWarning, match="2 of the combinations of .* are empty"):
        assert len(probit.margins(by={"a": rows["high"], "b": ~rows["high"]})) == 2


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.margins({"x11": 0}), "'x11'.*x1"),
        (lambda f: f.margins({"g": "z"}), "'g'.*'z'"),
        (lambda f: f.margins({"x1": [0, np.nan]}), "missing values"),
        (lambda f: f.margins({"x1": []}), "empty"),
        (lambda f: f.margins({"x1": range(10**5), "x2": range(10**5)}), "limit is 2,000"),
        (lambda f: f.margins(by="hihg"), "'hihg'.*high"),
        (lambda f: f.margins(by="x1"), "1,000 values.*qcut"),
        (lambda f: f.margins(by=pd.Series(["a"] * 1000, dtype=pd.CategoricalDtype(["a", "b"]))),
         "group 'b' .* is empty"),
        (lambda f: f.margins(by=np.ones(7)), "7"),
        (lambda f: f.margins(hypothesis="pairwise"), "at least two rows"),
        (lambda f: f.margins(by="g", hypothesis=[1, -1]), "each of the 3 estimates"),
        (lambda f: f.margins(by="g", hypothesis="pairwise | x"), "'x', which does not label"),
        (lambda f: f.contrasts("x1"), "needs two values"),
        (lambda f: f.contrasts({"g": ("a", "z")}), "'g'.*'z'"),
        (lambda f: f.contrasts(ENDS, at={"x2": 0}), "both changed and set"),
        (lambda f: f.marginal_effects(variables="g", method="eyex"), "'g'.* has no elasticity"),
        (lambda f: f.marginal_effects(method="dxdy"), "dydx"),
        (lambda f: f.wald_test(f.tidy()), "not one that margins"),
        (lambda f: f.wald_test(f.margins(by="g").assign(estimate=1.0)), "have been changed"),
        (lambda f: f.bootstrap(8).wald_test(f.margins(by="g")), "another fit"),
    ],
)  # fmt: skip
def test_bad_input_is_named(probit, ask, message):
    with pytest.raises(js.DataError, match=message):
        ask(probit)


def test_valuations_by_group_find_the_true_means_and_medians():
    data = samples.survey(2000).assign(rich=lambda d: d["x1"] > 0)
    fit = js.valuation("yes ~ x1 + x2", data)
    shift = (data["x1"] - 0.5 * data["x2"]).groupby(data["rich"]).mean()
    means, gap = fit.mean(by="rich"), fit.mean(by="rich", hypothesis="pairwise")
    assert (abs(means["estimate"] - 10 - shift) < 3 * means["std_error"]).all()
    assert data["rich"].value_counts(True).sort_index() @ means["estimate"] == pytest.approx(
        fit.mean()["estimate"].item()
    )
    assert gap["estimate"].item() == pytest.approx(means["estimate"].diff().iloc[1])
    # Both groups have one error law, so their means differ by the covariates' coefficients alone.
    apart = data.groupby("rich")[["x1", "x2"]].mean().diff().iloc[1]
    linear = fit.delta_method(lambda b: apart["x1"] * b["x1"] + apart["x2"] * b["x2"])
    assert_tables_close(gap, linear, rtol=0.1)
    medians = fit.median(by="rich", hypothesis="pairwise").iloc[0]
    assert abs(medians["estimate"] - shift.diff().iloc[1]) < 3 * medians["std_error"] < 1


@pytest.mark.usefixtures("quiet")
def test_turnbull_by_group_is_a_separate_fit_to_each():
    data = samples.survey(levels=[5, 9, 12, 18]).assign(rich=lambda d: d["x1"] > 0)
    fit = js.turnbull("yes ~ bid", data)
    apart = pd.concat(js.turnbull("yes ~ bid", own).mean() for _, own in data.groupby("rich"))
    assert_tables_close(fit.mean(by="rich"), apart)
    gap = fit.mean(by="rich", hypothesis="pairwise")
    assert gap["std_error"].item() == pytest.approx(np.hypot(*apart["std_error"]), rel=1e-3)


def test_plots_draw_each_groups_curve_and_band(probit):
    values = [-1.0, 0.0, 1.0]
    ax = probit.plot_margins("x1", values, by="high")
    table = probit.margins({"x1": values}, by="high")
    assert [line.get_label() for line in ax.lines] == ["high = False", "high = True"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["estimate"][:, True])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(table["upper"][:, True].max())

    ax = probit.plot_effects(variables="x2", along="x1", values=values, at={"d": [0, 1]})
    table = probit.marginal_effects({"x1": values, "d": 1}, variables="x2", cross=True)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), table["estimate"])
    assert [text.get_text() for text in probit.plot_margins("g").get_xticklabels()] == [*"abc"]
