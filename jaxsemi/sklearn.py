"""The estimators as scikit-learn regressors and classifiers, on arrays.

A pipeline must get a prediction from any fold. So redundant columns are set aside, and
where the semiparametric model has no estimate (too few rows, separation, no continuous
column) a linear model stands in, with a warning and `result_` set to None.
"""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

import jaxsemi as js
from jaxsemi._errors import NoEstimateError, silenced, warn
from jaxsemi._extras import import_extra

import_extra("sklearn", "sklearn", "jaxsemi.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.linear_model import LogisticRegression, Ridge  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets, type_of_target  # noqa: E402
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data  # noqa: E402

__all__ = ["KleinSpadyClassifier", "MaxScoreClassifier", "SLSRegressor", "SmoothedScoreClassifier"]

_MOST_COPIES = 10**9


def _usable_columns(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> list[int]:
    """Columns that add something to the earlier ones, led by the best to normalise on."""
    varying = np.flatnonzero(np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0))
    root = np.sqrt(weights / weights.sum())
    scaled = (x[:, varying] - root**2 @ x[:, varying]) * root[:, None]
    scaled /= np.linalg.norm(scaled, axis=0)
    gram, kept = scaled.T @ scaled, []
    for j in range(len(varying)):
        if gram[j, j] > 1e-8:
            kept.append(j)
            gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
    slopes = np.abs(np.linalg.lstsq(scaled[:, kept], (y - root**2 @ y) * root, rcond=None)[0])
    rank = {
        j: (len(np.unique(x[:10_000, varying[j]])) >= 10, slope)
        for j, slope in zip(kept, slopes, strict=True)
    }
    return [int(varying[j]) for j in sorted(kept, key=rank.__getitem__, reverse=True)]


class _Adapter(BaseEstimator):
    _function: ClassVar[str]
    _fixed: ClassVar[dict[str, Any]] = {}

    def _frame(self, x: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({f"x{j}": x[:, j] for j in self.columns_}, index=range(len(x)))

    def _fit(self, x: np.ndarray, y: np.ndarray, sample_weight: Any, stand_in: Any) -> Self:
        weights = _check_sample_weight(sample_weight, x, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("Sample weights must contain at least one non-zero number.")
        x, y, weights = (a[weights > 0] for a in (x, y, weights))
        self.columns_ = _usable_columns(x, y, weights)
        try:
            if not self.columns_ or not np.ptp(y):
                raise NoEstimateError("The outcome or every column is constant.")
            # To scikit-learn, a whole weight is that many copies of the row.
            counts = (weights % 1 == 0).all() and weights.sum() < _MOST_COPIES
            rows = (
                {} if sample_weight is None else {"frequencies" if counts else "weights": weights}
            )
            given = {**self.get_params(), **self._fixed, **rows}
            self.result_ = getattr(js, self._function)(
                "y ~ .", self._frame(x).assign(y=y), progress=False, **given
            )
        except NoEstimateError as error:
            warn(
                f"{type(stand_in).__name__} stands in for {self._function}. {error}",
                js.IdentificationWarning,
            )
            self.result_, self.stand_in_ = None, stand_in.fit(x, y, sample_weight=weights)
            self.coef_ = np.ravel(self.stand_in_.coef_)
            return self
        self.coef_ = self.result_.params.reindex(
            [f"x{j}" for j in range(x.shape[1])], fill_value=0.0
        ).to_numpy()
        return self

    def _checked(self, x: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, x, reset=False, dtype=np.float64)

    def _mean(self, x: np.ndarray) -> np.ndarray:
        # Some held-out rows always lie beyond the training range.
        with silenced(js.ExtrapolationWarning):
            return self.result_.predict(self._frame(x)).to_numpy(copy=True)


class SLSRegressor(RegressorMixin, _Adapter):
    """`jaxsemi.sls`. After `fit`, `coef_` is the index and `result_` the full result."""

    _function = "sls"

    def __init__(
        self,
        bandwidth: float | str = "auto",
        kernel: str = "gaussian",
        trim: Any = "auto",
        seed: int = 0,
    ) -> None:
        self.bandwidth, self.kernel, self.trim, self.seed = bandwidth, kernel, trim, seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        x, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        return self._fit(x, y.astype(float), sample_weight, Ridge(1e-3))

    def predict(self, X: Any) -> np.ndarray:
        x = self._checked(X)
        return self.stand_in_.predict(x) if self.result_ is None else self._mean(x)


class _Classifier(ClassifierMixin, _Adapter):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        x, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        if (kind := type_of_target(y)) != "binary":
            raise ValueError(
                f"Only binary classification is supported. The type of the target is {kind}."
            )
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._fit(
            x, codes.astype(float), sample_weight, LogisticRegression(tol=1e-10, max_iter=1000)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class KleinSpadyClassifier(_Classifier):
    """`jaxsemi.klein_spady`, with the arguments and attributes of `SLSRegressor`."""

    _function = "klein_spady"
    __init__ = SLSRegressor.__init__

    def predict_proba(self, X: Any) -> np.ndarray:
        x = self._checked(X)
        chance = self.stand_in_.predict_proba(x)[:, 1] if self.result_ is None else self._mean(x)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        chosen = self.predict_proba(X).argmax(axis=1)
        return self.classes_[chosen]


class _ScoreClassifier(_Classifier):
    def decision_function(self, X: Any) -> np.ndarray:
        x = self._checked(X)
        if self.result_ is None:
            return self.stand_in_.decision_function(x)
        return x @ self.coef_ + self.result_.params["Intercept"]

    def predict(self, X: Any) -> np.ndarray:
        chosen = (self.decision_function(X) > 0).astype(int)
        return self.classes_[chosen]


class SmoothedScoreClassifier(_ScoreClassifier):
    """`jaxsemi.smoothed_score`."""

    _function = "smoothed_score"

    def __init__(
        self, bandwidth: float | str = "auto", kernel: str = "gaussian4", seed: int = 0
    ) -> None:
        self.bandwidth, self.kernel, self.seed = bandwidth, kernel, seed


class MaxScoreClassifier(_ScoreClassifier):
    """`jaxsemi.max_score`, without its intervals."""

    _function = "max_score"
    _fixed: ClassVar[dict[str, Any]] = {"vcov": "none"}

    def __init__(self, method: str = "auto", effort: float = 1.0, seed: int = 0) -> None:
        self.method, self.effort, self.seed = method, effort, seed
