"""Bids that depend on the covariates, estimated densities, and tails that hold money."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsemi as js
from jaxsemi._cli import outputs

pytestmark = pytest.mark.usefixtures("quiet")


def assert_near(table, truth, widest):
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all(), table
    assert (table["std_error"] < widest).all(), table


def rich_and_poor(n=20_000):
    rng = np.random.default_rng(0)
    rich, rank = rng.random(n) < 0.5, rng.choice(6, n, p=np.array([3, 3, 2, 2, 1, 1]) / 12)
    bid = 10.0 * (1 + np.where(rich, 5 - rank, rank))
    return pd.DataFrame({"yes": rng.uniform(0, 40, n) + 20 * rich > bid, "bid": bid, "rich": rich})


def following(n=2000, seed=0, middle=lambda x: 50 + 10 * x, half=lambda x: 10 + 0 * x):
    """W = 50 + 10 x + U(-5, 5), with bids that are uniform about some function of x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2.5, 2.5, n)
    bid = middle(x) + half(x) * rng.uniform(-1, 1, n)

    def design(bids, rows):
        x = rows["x"].to_numpy()
        return stats.uniform.pdf(bids, middle(x) - half(x), 2 * half(x))

    return pd.DataFrame(
        {"yes": 50 + 10 * x + rng.uniform(-5, 5, n) > bid, "bid": bid, "x": x}
    ), design


def test_cells_are_averaged_by_their_shares():
    data = rich_and_poor()
    fit = js.valuation("yes ~ rich", data)
    assert_near(fit.acceptance([20]), 0.75, 0.008)
    sizes, cells = (
        data["rich"].value_counts(normalize=True),
        data[data["bid"] == 30].groupby("rich")["yes"],
    )
    share = sizes @ cells.mean()
    variance = sizes**2 @ (cells.var(ddof=0) / cells.size()) + sizes @ (
        cells.mean() - share
    ) ** 2 / len(data)
    np.testing.assert_allclose(fit.acceptance([30]).iloc[0, :2], [share, variance**0.5])
    assert fit.mean()["estimate"].item() == pytest.approx(
        sizes @ fit.mean({"rich": sizes.index})["estimate"].to_numpy()
    )


def test_a_bid_that_a_cell_never_had_is_only_bounded():
    data = rich_and_poor()
    fit = js.valuation("yes ~ rich", data[data["rich"] == (data["bid"] > 35)])
    poor = 1 - data["rich"][data["rich"] == (data["bid"] > 35)].mean()
    truth = poor * stats.uniform(0, 40).sf(fit.acceptance().index)
    truth += (1 - poor) * stats.uniform(20, 40).sf(fit.acceptance().index)
    assert fit.acceptance().assign(truth=truth).eval("lower <= truth <= upper").all()


def test_turnbull_groups_people_by_the_bids_that_a_continuous_covariate_brings():
    fit = js.valuation("yes ~ x", following()[0], method="turnbull")
    assert "groups with similar bids" in fit.notes[0]
    assert fit.acceptance([35]).eval("lower < 0.8 < upper").item()


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    "bids",
    [{}, {"middle": lambda x: 46 + 10 * x + 2 * x**2, "half": lambda x: 22 + 3 * x}],
    ids=["moving", "curving and widening"],
)
def test_weighting_methods_follow_the_bids(bids, known):
    data, design = following(**bids)
    design = design if known else None
    for options in ({}, {"center": 50.0}, {"weights": "efficient"}):
        fit = js.valuation("yes ~ x", data, design=design, coefficients="least_squares", **options)
        assert_near(fit.tidy(), [50, 10], 0.6)
    fit = js.valuation("yes ~ x", data, design=design, method="kernel_weighting")
    assert_near(fit.mean({"x": [-2, 2]}), [30, 70], 2)
    assert_near(fit.median({"x": [2]}), 70, 2)
    assert fit.notes == ()


def test_a_known_design_puts_kappa_among_bids_that_jump():
    data, design = following()
    jump = 300 * (data["x"] > 2.3)  # and so do the thresholds, so the answers stay the same

    def moved(bids, rows):
        return design(bids - jump.to_numpy(), rows)

    fit = js.valuation(
        "yes ~ x", data.assign(bid=data["bid"] + jump), design=moved, method="kernel_weighting"
    )
    assert_near(fit.mean(), 50 + 300 * 0.04, 2)


def test_efficient_weights_shorten_intervals_where_noise_is_uneven():
    data, design = following(half=lambda x: 12 * np.exp(x + 2.5) ** 0.8)
    plain, weighted = (
        js.valuation("yes ~ x", data, design=design, coefficients="least_squares", weights=weights)
        for weights in (None, "efficient")
    )
    assert_near(weighted.tidy(), [50, 10], 2)
    assert weighted.bse["x"] < 0.9 * plain.bse["x"]


def test_bids_whose_shape_changes_are_announced():
    data = following()[0]
    lopsided = np.sign(data["x"]) * (np.random.default_rng(1).exponential(size=len(data)) - 1)
    fit = js.valuation(
        "yes ~ x", data.assign(bid=data["bid"] + 30 * lopsided), method="kernel_weighting"
    )
    assert any("location and spread" in note for note in fit.notes)


@pytest.mark.parametrize("n", [1000, 20_000])
def test_a_few_people_with_much_money_put_truncation_in_the_name(n):
    rng = np.random.default_rng(0)
    bid = np.exp(rng.uniform(-2, np.log(300), n))
    data = pd.DataFrame({"yes": rng.lognormal(3, 1.5, n) > bid, "bid": bid})
    fit = js.valuation("yes ~ 1", data, log=True)
    assert "mean (truncated)" in fit.summary()
    assert outputs.record(fit, "", "")["mean_name"] == fit.mean().columns.name == "mean (truncated)"
    whole = js.valuation("yes ~ 1", data, method="log_normal")
    assert_near(whole.mean(), np.exp(3 + 1.5**2 / 2), 12)
    assert "mean (truncated at 29" in whole.summary()
