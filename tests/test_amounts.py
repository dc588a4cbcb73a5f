"""A bid, a dose or an interval's end is read as an amount however it is stored, or refused."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import samples

import jaxsemi as js

BIDS = [500, 900, 1200, 1800]
DATA = samples.survey(300, levels=[5, 9, 12, 18]).assign(bid=lambda d: 100 * d["bid"])
SPELLINGS = {
    "category": BIDS,
    "text": ["500", "900", "1200", "1800"],
    "dollars": ["$500", "$900", "$1,200", "$1,800"],
    "cents": ["$500.00", "$900.00", "$1,200.00", "$1,800.00"],
    "words": ["500 euros", "900 Euro", "1 200 euros", "1800 euros"],
    "rupees": ["Rs.500", "Rs.900", "Rs. 1,200", "Rs. 1,800"],
    "a code": ["SEK 500", "SEK 900", "SEK 1200", "SEK 1800"],
    "a phrase": ["Pay £500 a year", "Pay £900 a year", "Pay £1200 a year", "Pay £1800 a year"],
    "continental": ["500,00 €", "900,00 €", "1.200,00 €", "1.800,00 €"],
}
REFUSED = {
    "words": ["low", "mid", "high", "top"],
    "ranges": ["0-500", "501-900", "901-1200", "1201-1800"],
    "intervals": pd.IntervalIndex.from_breaks([0, 6, 10, 15, 20]),
    "intervals as text": ["(0,6]", "(6,10]", "(10,15]", "(15,20]"],
    "versions": ["Version 1", "Version 2", "Version 3", "Version 4"],
    "numbered bids": ["Bid 1", "Bid 2", "Bid 3", "Bid 4"],
    "an open end": ["$500", "$900", "$1200", "$1800 or more"],
    "two units": ["500 cents", "900 cents", "12 euros", "18 euros"],
    "thousands": ["500", "900", "1.2k", "1.8k"],
    "either mark": ["500 €", "900 €", "1.200 €", "1.800 €"],
}


def spelt(labels, category=True):
    column = DATA["bid"].map(dict(zip(BIDS, labels, strict=True)))
    return DATA.assign(bid=column.astype("category") if category else column)


def probit(data):
    return js.valuation("yes ~ x1", data, method="probit")


@pytest.mark.parametrize("category", [True, False])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_bid_is_its_amount(spelling, category, quiet):
    data = spelt(SPELLINGS[spelling], category)
    pd.testing.assert_frame_equal(probit(data).mean(), probit(DATA).mean())
    np.testing.assert_allclose(probit(data).predict(data[:3]), probit(DATA).predict()[:3])
    pd.testing.assert_frame_equal(*(js.turnbull("yes ~ bid", d).tidy() for d in (data, DATA)))


@pytest.mark.parametrize("spelling", REFUSED)
def test_labels_that_are_no_amounts_are_refused_by_name(spelling):
    for fit in (probit, lambda data: js.turnbull("yes ~ bid", data)):
        with pytest.raises(
            js.DataError, match=r"'bid' must hold finite numbers, as amounts.*first in row"
        ):
            fit(spelt(REFUSED[spelling]))


@pytest.mark.parametrize("term", ["np.log(bid)", "I(bid / 100)", "np.log(bid + 1)", "scale(bid)"])
def test_a_dose_that_a_term_computes_with_is_an_amount(term):
    data = spelt(SPELLINGS["dollars"])
    fit, expected = js.probit(f"yes ~ {term}", data), js.probit(f"yes ~ {term}", DATA)
    pd.testing.assert_frame_equal(fit.marginal_effects(), expected.marginal_effects())
    np.testing.assert_allclose(fit.predict(data[:3]), expected.predict()[:3])


def labelled(path, codes, labels):
    table = DATA.assign(
        yes=DATA["yes"] * 1, bid=DATA["bid"].map(dict(zip(BIDS, codes, strict=True)))
    )
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    write(table, str(path), variable_value_labels={"bid": dict(zip(codes, labels, strict=True))})
    return js.read_table(path)


@pytest.mark.parametrize("name", ["a.sav", "a.dta"])
@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        (BIDS, SPELLINGS["words"]),
        ([1, 2, 3, 4], SPELLINGS["words"]),
        (BIDS, REFUSED["words"]),
        (BIDS, REFUSED["versions"]),
    ],
)
def test_a_labelled_bid_is_its_number(name, codes, labels, tmp_path, quiet):
    data = labelled(tmp_path / name, codes, labels)
    np.testing.assert_allclose(probit(data[5:]).mean(), probit(DATA[5:]).mean())


def test_codes_that_only_number_their_labels_are_no_amounts(tmp_path):
    with pytest.raises(js.DataError, match="'bid' must hold finite numbers, as amounts"):
        probit(labelled(tmp_path / "a.sav", [1, 2, 3, 4], REFUSED["words"]))


def test_an_infinite_end_among_labels_stays_open(quiet):
    data = samples.double_bounded(300)
    data["high"] = data["high"].where(data["high"] < 13, np.inf)
    text = data["high"].map(lambda end: f"${end:g}" if end < np.inf else "inf")
    fits = (js.turnbull_intervals("low", "high", d) for d in (data, data.assign(high=text)))
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits))


def test_limits_of_zero_and_zero_are_a_mass_at_zero(quiet):
    data = samples.double_bounded(300, zeros=True)
    data["high"] *= ~data["none"]
    fit = js.turnbull_intervals("low", "high", data)
    expected = js.turnbull_intervals("low", "high", data, zero="none")
    pd.testing.assert_frame_equal(fit.mean(), expected.mean())
    assert fit.acceptance([0])["estimate"].item() == pytest.approx(1 - data["none"].mean(), 1e-4)
