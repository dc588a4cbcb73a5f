"""Ordered, censored and duration outcomes, against R, plain formulas and a known truth."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import samples
from samples import BETA
from scipy import integrate, stats

import jaxsemi as js
from jaxsemi._cli import run
from jaxsemi._models.outcomes.duration_result import kaplan_meier

DATA = samples.latent(240)
X, TERMS = DATA[BETA.index].to_numpy(), " ~ x1 + x2 + x3"
NAMES = np.array(["low", "fair", "good", "top"])


def ordered(data=DATA, terms=TERMS, **options):
    return js.ordered("rating" + terms, data, **options)


def censored(data=DATA, terms=TERMS, **options):
    return js.censored("level" + terms, data, **options)


def duration(data=DATA, terms=TERMS, **options):
    return js.duration("spell" + terms, data, **{"event": "ended", **options})


def two_sided(**options):
    return censored(DATA.assign(level=DATA["level"].clip(0, 2.5)), upper=2.5, **options)


def truncated(**options):
    return censored(DATA[DATA["level"] > 0], truncated=True, **options)


# Estimates, errors and log-likelihoods from survival 3.8.12, truncreg 0.2-5 and MASS 7.3-66
R = {
    (duration, "weibull"): (
        [0.267296, 0.484731, -0.542142, 0.379752, 0.56095],
        [0.043015, 0.038526, 0.045547, 0.040643, 0.026036],
        -140.17204,
    ),
    (duration, "log_normal"): (
        [0.000359, 0.516869, -0.547913, 0.304127, 0.462066],
        [0.03245, 0.031917, 0.032266, 0.033316, 0.023201],
        -88.81075,
    ),
    (duration, "log_logistic"): (
        [-0.039504, 0.524566, -0.560806, 0.299619, 0.254347],
        [0.031412, 0.031393, 0.030094, 0.030935, 0.014924],
        -84.80935,
    ),
    (two_sided, "normal"): (
        [0.953737, 1.078811, -1.111862, 0.591097, 0.936058],
        [0.072316, 0.092509, 0.095902, 0.07831, 0.065415],
        -219.10428,
    ),
    (truncated, "normal"): (
        [0.97205, 0.925407, -0.985931, 0.461354, 1.116716],
        [0.172783, 0.135167, 0.13308, 0.112032, 0.08969],
        -201.76878,
    ),
    (ordered, "probit"): (
        [1.097513, -1.191095, 0.685045, -1.141499, -0.037666, 1.454523],
        [0.104617, 0.110942, 0.092101, 0.129279, 0.106732, 0.136228],
        -203.34506,
    ),
    (ordered, "logit"): (
        [1.926884, -2.086081, 1.216415, -1.933284, -0.004104, 2.625806],
        [0.199064, 0.210906, 0.165688, 0.23081, 0.183156, 0.263653],
        -203.13955,
    ),
}


@pytest.mark.parametrize(("model", "method"), R)
def test_a_parametric_fit_matches_r(model, method):
    fit, (params, errors, likelihood) = model(method=method), R[model, method]
    np.testing.assert_allclose([fit.params, fit.bse], [params, errors], atol=1e-5)
    assert -fit.objective * fit.nobs == pytest.approx(likelihood, abs=1e-4)
    assert fit.baseline is fit


def test_the_objectives_give_rs_likelihoods():
    def loss(model, method, objective, y, rows=slice(None), **options):
        params, _, likelihood = map(np.array, R[model, method])
        index, last = params[0] + X @ params[1:4], params[4]
        index, last = (X @ params[:3], params[3:]) if model is ordered else (index, last)
        found = objective(index[rows], y.to_numpy()[rows], last, **options)
        assert -float(found) * len(X[rows]) == pytest.approx(likelihood, abs=1e-3)

    level, seen, own = DATA["level"], DATA["level"].to_numpy() > 0, js.objectives
    loss(ordered, "logit", own.ordered, DATA["rating"] - 1, law="logit")
    loss(two_sided, "normal", own.censored, level.clip(0, 2.5), upper=2.5)
    loss(truncated, "normal", own.censored, level, seen, truncated=True)
    loss(duration, "weibull", own.duration, DATA["spell"], event=DATA["ended"].to_numpy())
    assert np.isnan(own.censored(X[:, 0], level.to_numpy(), lower=1.0))
    assert np.isnan(own.ordered(X[:, 0], DATA["rating"].to_numpy(), np.arange(3.0)))


def test_a_tobits_predictions_and_effects_are_the_textbooks():
    fit = censored(method="normal")
    (*b, scale), rows = fit.params, np.column_stack([np.ones(len(X)), X])
    t = rows @ b / scale
    mean = scale * (t * stats.norm.cdf(t) + stats.norm.pdf(t))
    expected = {
        "observed": mean,
        "latent": scale * t,
        "within": mean / stats.norm.cdf(t),
        "at_limit": stats.norm.sf(t),
    }
    for kind, values in expected.items():
        np.testing.assert_allclose(fit.predicting(kind).predict(), values, rtol=1e-5)
    effects = fit.marginal_effects()["estimate"]
    np.testing.assert_allclose(effects, stats.norm.cdf(t).mean() * np.array(b[1:]), rtol=1e-6)
    slopes = np.column_stack([stats.norm.cdf(t)[:, None] * rows, stats.norm.pdf(t)])
    errors = np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
    np.testing.assert_allclose(fit.predict(interval=True)["std_error"], errors, rtol=1e-4)


def test_means_between_two_limits_are_scipys_far_into_either_tail():
    fit, rows = two_sided(method="normal"), DATA.assign(x1=np.linspace(-5, 5, len(DATA)))
    index, scale = fit.predicting("latent").predict(rows), fit.params["scale"]
    law = stats.norm(index, scale)
    within = stats.truncnorm.mean(-index / scale, (2.5 - index) / scale, index, scale)
    observed = within * (law.sf(0) - law.sf(2.5)) + 2.5 * law.sf(2.5)
    np.testing.assert_allclose(fit.predicting("within").predict(rows), within, rtol=1e-3)
    np.testing.assert_allclose(fit.predict(rows), observed, rtol=1e-3)


def test_limits_by_row_go_with_their_rows():
    data = DATA.assign(top=np.where(DATA.index % 3, 2 + DATA.index % 3 / 2, np.inf))
    data["level"] = np.minimum(data["level"], data["top"])
    fit = pickle.loads(pickle.dumps(censored(data, upper="top", method="normal")))
    law = stats.norm(fit.predicting("latent").predict(), fit.params["scale"])
    np.testing.assert_allclose(fit.predicting("at_upper").predict(), law.sf(data["top"]))
    np.testing.assert_allclose(fit.predict(data[::-1]), fit.predict()[::-1])
    at_means = fit.predicting("at_upper").margins(dict.fromkeys(BETA.index, 0))["estimate"].item()
    assert at_means == pytest.approx(stats.norm.sf(data["top"], *fit.params.iloc[[0, -1]]).mean())
    with pytest.raises(js.DataError, match="upper limit differs from row to row"):
        fit.predict(DATA)


@pytest.mark.usefixtures("quiet")
def test_a_weibulls_curves_quantiles_and_means_are_scipys():
    fit = duration(method="weibull")
    scales = np.exp(fit.predicting("latent").predict().to_numpy())
    law = stats.weibull_min(1 / fit.params["scale"], scale=scales)
    np.testing.assert_allclose(fit.predict(), law.median())
    np.testing.assert_allclose(fit.mean(DATA)["estimate"], law.mean(), rtol=1e-6)
    np.testing.assert_allclose(fit.quantile(0.2, DATA)["estimate"], law.ppf(0.2))
    np.testing.assert_allclose(fit.survival([1, 2], DATA)["estimate"][2], law.sf(2))
    area = integrate.quad(lambda time: law.sf(time).mean(), 0, 2)[0]
    assert fit.restricted_mean(2)["estimate"].item() == pytest.approx(area, rel=1e-6)
    median = fit.median().iloc[0]
    assert law.sf(median["estimate"]).mean() == pytest.approx(0.5)
    band = fit.survival(median[["lower", "upper"]])
    assert [band["lower"].iloc[0], band["upper"].iloc[1]] == pytest.approx([0.5, 0.5], abs=0.005)


def test_kaplan_meier_is_scipys():
    y, ended = DATA["spell"].round(1).to_numpy(), DATA["ended"].to_numpy()
    theirs = stats.ecdf(stats.CensoredData.right_censored(y, ~ended)).sf
    times, lasting = kaplan_meier(y, ended, np.ones(len(y)))
    np.testing.assert_allclose(lasting, theirs.evaluate(times), atol=1e-12)


def test_an_ordered_probits_chances_and_effects_are_by_level():
    fit = ordered(DATA.assign(rating=NAMES[DATA["rating"] - 1]), levels=NAMES, method="probit")
    assert list(fit.cuts.index) == ["cut[low/fair]", "cut[fair/good]", "cut[good/top]"]
    t = np.hstack([-np.inf, fit.cuts, np.inf]) - (X @ fit.params[:3].to_numpy())[:, None]
    assert list(fit.predict()) == fit.levels == list(NAMES)
    np.testing.assert_allclose(fit.predict(), np.diff(stats.norm.cdf(t)), atol=1e-14)
    np.testing.assert_allclose(fit.predicting("at_least").predict(), stats.norm.sf(t[:, 1:-1]))
    effects = fit.marginal_effects()["estimate"].xs("x2", level="variable")[NAMES]
    np.testing.assert_allclose(effects, -np.diff(stats.norm.pdf(t)).mean(0) * fit.params["x2"])


def bimodal(rng, rows):
    return rng.choice([-1.0, 1.0], rows) + 0.4 * rng.normal(size=rows)


def test_a_free_law_finds_the_truth_and_rejects_the_usual_model():
    data = samples.latent(1000, error=bimodal)
    fits = ordered(data), censored(data), duration(data)
    truths = [*BETA, -1.2, 0, 1.3], [1, *BETA], [0, *BETA / 2]
    for fit, truth in zip(fits, truths, strict=True):
        assert (abs(fit.params - truth) <= 3 * fit.bse.fillna(0)).all()
        assert fit.specification_test().pvalue < 1e-4 < fit.heteroskedasticity_test().pvalue
    assert (fits[1].bse[BETA.index] < 0.6 * fits[1].baseline.bse[BETA.index]).all()
    points = np.array([-1.5, -1, 0, 1, 1.5])
    band, truth = fits[1].error_distribution(points), stats.norm.cdf(points, [[-1], [1]], 0.4)
    assert (abs(band["estimate"] - truth.mean(axis=0)) < 3 * band["std_error"]).all()
    assert fits[0].parallel_test().pvalue > 0.01
    shifted = data.assign(rating=np.where(data["latent"] + data["x3"] > 1.3, 4, data["rating"]))
    assert ordered(shifted).parallel_test("x3").pvalue < 1e-4


def test_heteroskedasticity_is_announced():
    data = samples.latent(1000)
    index = data[BETA.index] @ BETA
    level = np.maximum(1 + index + (data["latent"] - index) * np.exp(data["x3"] / 2), 0)
    with pytest.warns(js.IdentificationWarning, match="spread seems to change"):
        fit = censored(data.assign(level=level))
    assert fit.heteroskedasticity_test("x3").pvalue < 1e-6


def test_rounded_values_are_intervals_and_do_not_flatten_the_slopes():
    fit = censored(DATA.assign(level=DATA["level"].round()))
    assert (abs(fit.params[BETA.index] - BETA) < 2 * fit.bse[BETA.index]).all()


def test_a_number_that_rests_on_an_unseen_tail_says_so():
    short = DATA.assign(
        spell=DATA["spell"].clip(0, 1.5), ended=DATA["ended"] & (DATA["spell"] < 1.5)
    )
    fit = duration(short)
    for ask in (fit.mean, lambda: fit.survival(2), lambda: fit.quantile(0.95)):
        with pytest.warns(js.ExtrapolationWarning, match="unseen tail.*longest of which is 1.5"):
            ask()
    area = fit.restricted_mean(1.5).iloc[0]
    assert area["lower"] < np.minimum(np.exp(DATA["latent"] / 2), 1.5).mean() < area["upper"]
    with pytest.raises(js.DataError, match="mean is infinite"):
        duration(DATA.assign(spell=DATA["spell"] ** 5), method="log_logistic").mean()


def test_a_baseline_and_a_regrouped_fit_keep_what_is_predicted():
    fit = censored().predicting("latent")
    for other in (fit.baseline, fit.bootstrap(8, cluster=DATA.index // 2)):
        np.testing.assert_allclose(other.predict(), other.params.iloc[0] + X @ other.params[1:4])


def test_levels_come_from_categories_numbers_and_value_labels(tmp_path):
    labels = pd.Categorical(NAMES[DATA["rating"] - 1], NAMES, ordered=True)
    DATA.assign(rating=labels).to_stata(tmp_path / "in.dta", write_index=False)
    tables = DATA.assign(rating=labels), js.read_table(tmp_path / "in.dta")
    for data in (*tables, DATA.assign(rating=(5 * DATA["rating"]).astype(str))):
        np.testing.assert_allclose(ordered(data).params, ordered().params, atol=1e-6)
    np.testing.assert_allclose(ordered(levels=[4, 3, 2, 1]).params[:3], -ordered().params[:3], 1e-3)


def changed(column, value, rows=DATA.index % 20 == 0):
    return DATA.assign(**{column: DATA[column].mask(rows, value)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ordered(levels=[0, 1, 2, 3, 4]), "No row of 'rating' is '0'"),
        (lambda: ordered(changed("rating", 5, DATA["rating"] == 4)), "No row of 'rating' is '4'"),
        (lambda: ordered(changed("rating", 99, DATA["rating"] == 4)), "'99' may mean no answer"),
        (
            lambda: ordered(
                changed("rating", 3, (top := DATA["rating"] == 4) & (top.cumsum() > 2))
            ),
            "few rows: 2 at '4'",
        ),
        (lambda: censored(DATA.assign(level=DATA["level"] + 3)), "80 rows.*pass lower=3"),
        (lambda: censored(changed("level", 2, DATA["level"] > 2)), "pass upper=2"),
        (lambda: censored(terms=TERMS + " - 1"), "constant is fitted"),
        (lambda: censored(terms=" ~ 1"), "No row shows the lowest 3.% of the error"),
    ],
)
def test_doubtful_input_is_named(call, message):
    with pytest.warns(js.JaxsemiWarning, match=message):
        assert call().converged


ALL_SHORTEST = DATA.assign(spell=np.ceil(DATA["spell"]), x3=1 * (DATA["spell"] < 0.3))
ALL_CENSORED = DATA.assign(x3=1 * ((DATA["level"] == 0) & (DATA.index % 2 == 0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ordered(DATA.assign(rating=NAMES[DATA["rating"] - 1])), "no order.*levels="),
        (lambda: ordered(levels=[1, 2, 3]), "has '4', which levels= lacks"),
        (lambda: ordered(DATA.assign(rating=DATA["latent"])), "240 levels; the limit is 50"),
        (lambda: ordered(terms=" ~ I(x1 > 0)"), "No regressor is continuous.*method='probit'"),
        (lambda: ordered(terms=" ~ x1 + I(rating > 3)"), "Perfect separation: 'I"),
        (lambda: censored(changed("level", -1)), "'level' is beyond its lower limit in 12 rows"),
        (lambda: censored(upper=1), "beyond its upper limit"),
        (lambda: censored(lower=1, upper=0), "lower= must be below upper="),
        (lambda: censored(DATA.assign(level=0)), "None of the 240 rows of 'level' is uncensored"),
        (lambda: censored(ALL_CENSORED), "'x3'.*all censored"),
        (
            lambda: censored(DATA.assign(level=DATA["x1"] + 9)),
            "give the uncensored values.*exactly",
        ),
        (lambda: duration(ALL_SHORTEST), "'x3'.*all at one extreme value"),
        (lambda: censored(lower=None, truncated=True), "needs a limit"),
        (lambda: truncated().predicting("at_limit"), "Ask fit.baseline"),
        (lambda: duration(changed("spell", 0)), "'spell' is zero or less in 12 rows"),
        (lambda: duration(DATA.assign(ended=False)), "None of the 240 rows"),
        (lambda: duration(DATA.assign(ended=DATA["ended"] + 1)), "'ended' must be 1 or true"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(js.DataError, match=message):
        call()


def test_a_limit_that_float32_has_rounded_still_censors():
    level = DATA["level"].clip(0, 2.3)
    fits = (censored(DATA.assign(level=y), upper=2.3) for y in (level, level.astype("float32")))
    np.testing.assert_allclose(*(fit.params for fit in fits), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "column", "options"),
    [
        (ordered, "rating", {}),
        (censored, "level", {}),
        (duration, "spell", {"event": DATA["ended"].to_numpy(), "method": "weibull"}),
    ],
)
def test_a_pure_fit_is_the_formulas_and_fails_on_bad_values(model, column, options):
    y, counted = DATA[column].to_numpy(float) - (model is ordered), {"levels": 4}
    whole = getattr(js.pure, model.__name__)
    with jax.enable_x64(True):
        fit = jax.jit(lambda y: whole(X, y, **options, **counted if model is ordered else {}))
        good, bad = jax.device_get([fit(y), fit(y - 1)])
    expected = model(**options)
    np.testing.assert_allclose(good.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(good.covariance, expected.cov_params(), atol=1e-6)
    assert bad.status == js.pure.Status.BAD_INPUT
    assert np.isnan(bad.params).all()


def test_the_command_line_writes_a_column_for_each_level(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = np.array(["=low", *NAMES[1:]])
    DATA.assign(rating=names[DATA["rating"] - 1]).to_csv("in.csv", index=False)
    files = ["--predictions", "p.csv", "--effects", "e.csv", "--plot", "p.png", "--json"]
    run(["fit", "ordered", "rating" + TERMS, "in.csv", "--levels", ",".join(names), *files])
    assert len(json.loads(capsys.readouterr().out)["tests"]) == 3
    predicted, effects = pd.read_csv("p.csv", index_col=0), pd.read_csv("e.csv")
    assert list(predicted) == list(effects["level"].unique()) == ["'=low", *NAMES[1:]]
    np.testing.assert_allclose(predicted, ordered().predict(), atol=1e-7)
    spells = ["fit", "duration", "spell" + TERMS, "in.csv", "--event", "ended"]
    run([*spells, "--predict", "survival=1,2", "--predictions", "p.csv"])
    expected = duration().predicting("survival", [1, 2]).predict()
    np.testing.assert_allclose(pd.read_csv("p.csv", index_col=0), expected, atol=1e-7)
