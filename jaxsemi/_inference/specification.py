"""Score tests: would some further columns improve a fitted model?"""

from typing import NamedTuple

import numpy as np

from jaxsemi._arrays import namespace
from jaxsemi._errors import DataError
from jaxsemi._inference.algebra import invert, quadratic_forms
from jaxsemi._inference.delta import HypothesisTest, wald
from jaxsemi._inference.sampling import MOST_LEVERAGE, Sampling

_DEPARTURES = 4
_BLOCK = 2**14  # rows
_REDUNDANT = 1e-7  # the share of a score's variance that is left when others explain it


class NullFit(NamedTuple):
    """A model fitted under the hypothesis."""

    y: np.ndarray
    mean: np.ndarray
    slopes: np.ndarray  # of each row's mean, in each parameter
    sampling: Sampling
    controls: np.ndarray | None = None  # for a binary y: what else its weights may depend on


def polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """A column for each degree from zero up, well conditioned over the range of `values`."""
    xp, low, high = namespace(values), values.min(), values.max()
    t = 2 * (values - low) / xp.maximum(high - low, 1e-30) - 1
    legendre = [xp.ones_like(t), t]
    for k in range(1, degree):  # Bonnet's recursion
        legendre.append(((2 * k + 1) * t * legendre[k] - k * legendre[k - 1]) / (k + 1))
    return xp.column_stack(legendre[: degree + 1])


def score_test(hypothesis: str, fit: NullFit, added: np.ndarray, if_none: str) -> HypothesisTest:
    """`added` holds the slopes of the mean in the new parameters. Redundant ones do not count."""
    y, mean, sampling = fit.y, fit.mean, fit.sampling
    variance = np.ones(len(y)) if fit.controls is None else np.maximum(mean * (1 - mean), 1e-12)
    root = np.sqrt(sampling.weights / variance)[:, None]
    fitted = _span(root * fit.slopes)
    added = _unit_columns(root * added)
    directions = _span(added - fitted @ (fitted.T @ added), unit=False)
    if not directions.shape[1]:
        raise DataError(if_none)
    scores = directions * root * (y - mean)[:, None]
    moments = scores.sum(axis=0)
    corrected = sampling.has_groups and sampling.corrects_tests
    # About zero, the scores of G clusters could give no statistic above G.
    mean_scores = np.outer(sampling.weights / sampling.weights.sum(), moments)
    covariance = sampling.covariance(scores - mean_scores if corrected else scores)
    if fit.controls is not None:
        # Under the hypothesis the variance of y is known. The test leans on rare outcomes in the
        # tails, so with the observed squares in its place it would reject far too often.
        expected = _expected_weights(sampling, fit.controls, y, mean)
        known = (directions.T * expected) @ directions
        covariance = sampling.with_design_effect(known, scores, covariance)
    return wald(hypothesis, moments, covariance, sampling if corrected else None)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + _BLOCK) for start in range(0, count, _BLOCK)]


def outer_product(scores: np.ndarray, added: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of the two side by side, without a copy of every row."""
    parts = ((np.hstack([scores[k], added[k]]), weights[k]) for k in _blocks(len(weights)))
    return np.sum([(rows.T * own) @ rows for rows, own in parts], axis=0)


def likelihood_score_test(
    hypothesis: str,
    scores: np.ndarray | None,
    added: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    sampling: Sampling,
    expected: np.ndarray | None = None,
) -> HypothesisTest:
    """Each row has `scores` in the fitted parameters, and `added` ones in the new parameters.

    What the former can imitate, given their `penalty`, is projected out. The variance is from
    the `expected` outer product, if that is known and the rows are a simple sample. The
    `scores` are then not needed, and are None.
    """
    fitted, new = slice(len(penalty)), slice(len(penalty), None)
    product = expected if scores is None else outer_product(scores, added, weights)
    assert product is not None
    if (inverse := invert(product[fitted, fitted] + penalty)) is None:
        raise DataError(f"'{hypothesis}' cannot be tested: the rows hardly determine that fit.")
    imitation = inverse @ product[fitted, new]
    sizes = np.sqrt(np.maximum(product[new, new].diagonal(), 1e-300))
    variance = product[new, new] - product[new, fitted] @ imitation
    shares, axes = np.linalg.eigh(variance / np.outer(sizes, sizes))
    if not (kept := shares > _REDUNDANT).any():
        raise DataError(f"'{hypothesis}' cannot be tested: the fit already allows the opposite.")
    directions = axes[:, kept] / np.outer(sizes, np.sqrt(shares[kept]))  # of variance one
    moments, imitation = weights @ added @ directions, imitation @ directions
    if scores is None:
        return wald(hypothesis, moments, np.eye(len(moments)), None)
    left = added @ directions - scores @ imitation
    leverage = np.hstack([quadratic_forms(scores[k], inverse) for k in _blocks(len(weights))])
    leverage += np.einsum("ij,ij->i", left, left)
    leverage = np.minimum(leverage * weights / sampling.counts.each, MOST_LEVERAGE)
    corrected = sampling.has_groups and sampling.corrects_tests
    left -= corrected * (weights @ left) / weights.sum()
    # As in HC3, or the test would reject twice as often as it should on a few hundred rows.
    covariance = sampling.covariance((weights / (1 - leverage))[:, None] * left)
    covariance += imitation.T @ penalty @ imitation
    return wald(hypothesis, moments, covariance, sampling if corrected else None)


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _span(columns: np.ndarray, unit: bool = True) -> np.ndarray:
    """An orthonormal basis, less what only rounding adds to columns of length one."""
    basis, sizes, _ = np.linalg.svd(_unit_columns(columns) if unit else columns, False)
    return basis[:, sizes > 1e-7]


def link_test(
    name: str,
    x: np.ndarray,
    y: np.ndarray,
    probability: np.ndarray,
    density: np.ndarray,
    sampling: Sampling,
) -> HypothesisTest:
    """Would polynomials of degree 2 to 5 in the fitted probability help, added to the index?

    Polynomials in a probability are bounded, so no far-out row can drive the statistic.
    """
    shapes = polynomials(probability, _DEPARTURES + 1)
    fit = NullFit(y, probability, density[:, None] * x, sampling, np.column_stack([x, shapes]))
    return score_test(
        f"the link is a {name}",
        fit,
        density[:, None] * shapes[:, 2:],
        f"The {name} fits every distinct value of the regressors freely, so its link cannot be "
        "tested. Add a continuous regressor.",
    )


def _expected_weights(
    sampling: Sampling, controls: np.ndarray, y: np.ndarray, probability: np.ndarray
) -> np.ndarray:
    """Each row's weight, averaged over both outcomes by their shares of its variance.

    Weights may depend on y, as in a case-control sample. A regression finds by what factor.
    """
    weights, root = sampling.weights / sampling.counts.each, np.sqrt(sampling.counts.each)
    if not sampling.weighted:
        return weights
    design = np.column_stack([y, controls / np.abs(controls).max(axis=0)])
    ratio = np.exp(np.linalg.lstsq((design.T * root).T, root * np.log(weights), rcond=None)[0][0])
    return weights / ratio**y * (ratio * (1 - probability) + probability)
