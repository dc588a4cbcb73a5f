"""The delta method, and Wald tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxsemi._errors import DataError, suggestion
from jaxsemi._inference.algebra import invert


class HypothesisTest(NamedTuple):
    """A hypothesis test. `df` is None when the p-value comes from resampling.

    Under clusters or strata, a Wald test's p-value is from the F distribution.
    """

    hypothesis: str
    statistic: float
    df: int | None
    pvalue: float

    def __str__(self) -> str:
        name = "statistic" if self.df is None else f"chi2({self.df})"
        return f"H0: {self.hypothesis}. {name} = {self.statistic:.3f}, p = {self.pvalue:.4f}"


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
    hypothesis: str, discrepancy: np.ndarray, covariance: np.ndarray, df: float = np.inf
) -> HypothesisTest:
    inverse = invert(covariance)
    if inverse is None and df < len(discrepancy):
        raise DataError(
            f"'{hypothesis}' cannot be tested: its {len(discrepancy)} restrictions need more "
            "clusters than there are. Test fewer at a time."
        )
    if inverse is None:
        raise DataError(
            f"'{hypothesis}' cannot be tested: a restriction repeats the others, or involves only "
            "the normalised coefficient. Drop it, or refit with another normalize=."
        )
    statistic, count = float(discrepancy @ inverse @ discrepancy), len(discrepancy)
    # Hotelling's T-squared, for a covariance with `df` degrees of freedom.
    rest = max(df - count + 1, 1)
    scaled = statistic * rest / (df * count)
    pvalue = fdtrc(count, rest, scaled) if df < np.inf else chdtrc(count, statistic)
    return HypothesisTest(hypothesis, statistic, count, float(pvalue))
