"""Results as `maketables` and `help()` see them."""

import dataclasses
import pydoc
import subprocess
import sys

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from maketables.extractors import PluginExtractor, StatsmodelsExtractor
from samples import MROZ, family_of

import jaxsemi as js

RESULTS = sorted(set(family_of(js.Result)), key=str)


@pytest.fixture(params=["as maketables chooses", "by the attribute protocol"])
def table_of(request, monkeypatch):
    if "protocol" in request.param:
        monkeypatch.setattr(
            StatsmodelsExtractor, "can_handle", lambda _, fit: not isinstance(fit, js.Result)
        )
    return lambda *fits, **options: maketables.ETable(list(fits), **options).df


def test_a_probit_gets_the_table_of_statsmodels_probit(mroz, table_of):
    cell = "b:.4f* (se:.4f) t:.3f [ci95l:.4f, ci95u:.4f] [ci90l:.4f, ci90u:.4f]"
    layout = {"coef_fmt": cell, "model_stats": ["N"]}
    found = table_of(js.probit(MROZ, mroz), **layout)
    assert found.to_dict() == table_of(smf.probit(MROZ, mroz).fit(disp=0), **layout).to_dict()


def test_ratios_keep_their_own_intervals_and_tests(mroz_fit, table_of):
    layout = "b:.5f t:.5f p:.5f ci95l:.5f ci95u:.5f"
    table = table_of(mroz_fit, coef_fmt=layout, model_stats=["N", "se_type"])
    assert table.columns[0][0] == "inlf"
    cells = table.iloc[:, 0]
    assert cells["coef"]["exper"] == "1.00000 - - - -"
    shown = cells["coef"][1:].str.split(expand=True).astype(float)
    np.testing.assert_allclose(shown, mroz_fit.tidy().drop(columns="std_error")[1:], atol=1e-5)
    assert cells["stats"]["Observations"] == "753"
    assert f"Errors: {cells['stats']['S.E. type']}" in " ".join(mroz_fit.summary().split())


def test_the_protocol_names_the_scale_the_clusters_and_a_failure(mroz, mroz_fit):
    clustered = js.probit(MROZ, mroz.assign(town=np.arange(753) % 40), cluster="town")
    read = PluginExtractor()
    assert read.vcov_info(clustered)["clustervar"] == "town"
    assert [read.stat(fit, "n_clusters") for fit in (clustered, mroz_fit)] == [40, None]
    assert [read.stat(fit, "normalized") for fit in (clustered, mroz_fit)] == [None, "exper"]
    assert read.stat(mroz_fit, "r2") is None
    assert read.default_stat_keys(mroz_fit) == ["N", "estimator", "normalized"]
    assert "converged" in read.default_stat_keys(dataclasses.replace(clustered, converged=False))


def test_a_table_marks_a_fit_that_did_not_converge(mroz, table_of, quiet):
    table = table_of(js.probit(MROZ, mroz), js.probit(MROZ, mroz, max_steps=2))
    assert [heading for heading, _ in table.columns] == ["inlf", "inlf (not converged)"]


def test_maketables_is_not_imported():
    code = "import sys, jaxsemi; jaxsemi.Result; sys.exit('maketables' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", RESULTS, ids=lambda kind: kind.__name__)
def test_help_describes_every_public_member_and_no_private_one(kind):
    shown = pydoc.render_doc(kind, renderer=pydoc.plaintext)
    fields = [field.name for field in dataclasses.fields(kind)]
    for name in fields:
        assert (f" {name}: " in shown) == (not name.startswith("_")), name
    for name in set(dir(kind)) - set(fields):
        assert getattr(kind, name).__doc__, name
        assert f"|  {name}" in shown
