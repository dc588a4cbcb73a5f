"""The delta method, and Wald tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxsemi._errors import DataError, suggestion
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.sampling import Sampling


class HypothesisTest(NamedTuple):
    """A hypothesis test. `df` is None when the p-value comes from resampling.

    Under clusters or strata, the p-value is from the F distribution, and the test prints as that.
    """

    hypothesis: str
    statistic: float
    df: int | None
    pvalue: float

    def _statistic(self, digits: int) -> str:
        """The statistic, under the name of the law that gave the p-value."""
        name = "statistic" if self.df is None else f"chi2({self.df})"
        return f"{name} = {self.statistic:.{digits}f}"

    def _brief(self) -> str:
        return f"{self._statistic(2)}, p = {self.pvalue:.4f}"

    def __str__(self) -> str:
        return f"H0: {self.hypothesis}. {self._statistic(3)}, p = {self.pvalue:.4f}"


class DrawnTest(HypothesisTest):
    """Of one restriction, whose p-value is from the percentiles of a bootstrap."""

    def _statistic(self, digits: int) -> str:
        return f"by the draws, statistic = {self.statistic:.{digits}f}"


class FTest(HypothesisTest):
    """`statistic` is still the quadratic form in the reported covariance."""

    _f: float
    _denominator: float

    def _statistic(self, digits: int) -> str:
        return f"F({self.df}, {round(self._denominator, 1):g}) = {self._f:.{digits}f}"


class _ByName(dict[str, Any]):
    """Coefficients by name, by attribute as in a Series, or by position."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, int | slice):
            return jnp.stack(list(self.values()))[key]
        return super().__getitem__(key)

    def __missing__(self, key: Any) -> Any:
        raise DataError(f"There is no coefficient {key!r}. {suggestion(str(key), self)}")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def on_vector(function: Callable[[Any], Any], names: list[str]) -> Callable[[Any], Any]:
    """A function of named coefficients as one from a vector to a vector."""

    def wrapped(vector: Any) -> Any:
        values = function(_ByName(zip(names, vector, strict=True)))
        values = list(values.values()) if isinstance(values, dict) else values
        return jnp.ravel(jnp.asarray(values, float))

    return wrapped


def output_labels(function: Callable[[Any], Any], names: list[str], at: np.ndarray) -> Any:
    values = function(_ByName(zip(names, jnp.asarray(at), strict=True)))
    return list(values) if isinstance(values, dict) else None


def value_and_jacobian(
    function: Callable[[Any], Any], at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    try:
        value = np.asarray(function(jnp.asarray(at)))
        jacobian = np.asarray(jax.jacfwd(function)(at))
    except jax.errors.JAXTypeError as error:
        raise DataError(
            "The function cannot be differentiated. Write it with jax.numpy, not numpy or math."
        ) from error
    if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
        raise DataError("The function or its derivative is not finite at the estimates. Check it.")
    return value, jacobian


def wald(
    hypothesis: str,
    discrepancy: np.ndarray,
    covariance: np.ndarray,
    sampling: Sampling | None,
    for_f: np.ndarray | None = None,
) -> HypothesisTest:
    """By the chi-squared law, unless `sampling` leaves the covariance few degrees of freedom.

    With d of them and q restrictions, W (d - q + 1) / (d q) is F(q, d - q + 1): Hotelling's T^2.
    Unequal units cut the denominator's degrees of freedom in proportion, as they cut the t law's.
    F may take its W from another covariance, `for_f`.
    """
    inverse, count = invert(covariance), len(discrepancy)
    df = np.inf if sampling is None else sampling.degrees_of_freedom
    rank = np.inf if sampling is None else sampling.rank
    if rank < count:
        raise DataError(
            f"'{hypothesis}' cannot be tested: its {len(discrepancy)} restrictions need more "
            "clusters than there are. Test fewer at a time."
        )
    if inverse is None:
        raise DataError(
            f"'{hypothesis}' cannot be tested: a restriction repeats the others, or involves only "
            "coefficients without variance, such as the normalised one. Drop it."
        )
    statistic = float(discrepancy @ inverse @ discrepancy)
    if df == np.inf:
        return HypothesisTest(hypothesis, statistic, count, float(chdtrc(count, statistic)))
    left = 1 - (count - 1) / rank
    inverse = inverse if for_f is None else invert(for_f)
    form = statistic if inverse is None else float(discrepancy @ inverse @ discrepancy)
    f, denominator = form * left / count, df * left
    test = FTest(hypothesis, statistic, count, float(fdtrc(count, denominator, f)))
    test._f, test._denominator = f, denominator
    return test
