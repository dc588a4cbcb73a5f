import numpy as np
import pytest
from samples import BETA, FORMULA
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxsemi as js
from jaxsemi import sklearn as adapters


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("name", adapters.__all__)
@pytest.mark.long_running
def test_passes_every_check(name):
    results = check_estimator(getattr(adapters, name)(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_gives_the_librarys_predictions_under_any_labels(data):
    labels = np.where(data["y"], "yes", "no")
    model = adapters.KleinSpadyClassifier().fit(data[BETA.index].to_numpy(), labels)
    np.testing.assert_allclose(
        model.predict_proba(data[BETA.index].to_numpy())[:, 1],
        js.klein_spady(FORMULA, data).predict(),
        atol=1e-5,
    )
    assert model.score(data[BETA.index].to_numpy(), labels) > 0.75


@pytest.mark.usefixtures("quiet")
def test_pipeline_with_redundant_dummies_in_a_grid_search(data):
    columns = make_column_transformer(
        (OneHotEncoder(), ["d"]), (StandardScaler(), ["x1", "x2", "x3"])
    )
    search = GridSearchCV(
        make_pipeline(columns, adapters.SLSRegressor()),
        {"slsregressor__bandwidth": [0.4, 50]},
        cv=2,
        error_score="raise",
    )
    search.fit(data, data["bowl"])
    assert search.best_params_ == {"slsregressor__bandwidth": 0.4}
    assert search.best_score_ > 0.8


def test_a_stand_in_is_announced(data):
    with pytest.warns(js.IdentificationWarning, match="LogisticRegression stands in.*separation"):
        assert adapters.KleinSpadyClassifier().fit(data[BETA.index], data["x1"] > 0).result_ is None


@pytest.mark.parametrize(
    "name", ["SLSRegressor", "KleinSpadyClassifier", "SmoothedScoreClassifier"]
)
def test_whole_weights_are_repeated_rows(name, data, quiet):
    x, y, copies = data[BETA.index][:300], data["y"][:300], 1 + np.arange(300) % 4
    weighted = getattr(adapters, name)().fit(x, y, sample_weight=copies).result_
    repeated = (
        getattr(adapters, name)().fit(x.loc[x.index.repeat(copies)], y.repeat(copies)).result_
    )
    assert weighted.bandwidth == pytest.approx(repeated.bandwidth, rel=1e-4)
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-4)
