"""How the bids move with the covariates: bid = location(x) + spread(x) * net bid."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._inference.algebra import projection
from jaxsemi._newton import gamma_regression

_SEARCHED_ROWS, _SEARCHED_CELLS = 2**16, 2**24
_MOST_INTERACTING = 10  # covariates
_CURVED_WITHIN = 3.5  # standard deviations; a polynomial is not to be trusted further out


@dataclass(frozen=True)
class Polynomial:
    """A constant, and some products of the standardised covariates."""

    center: np.ndarray
    scale: np.ndarray
    products: tuple[tuple[int, ...], ...]

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        z = (covariates - self.center) / self.scale
        held = np.clip(z, -_CURVED_WITHIN, _CURVED_WITHIN)
        terms = ((z if len(p) == 1 else held)[:, p].prod(axis=1) for p in self.products)
        return np.column_stack([np.ones(len(z)), *terms])

    @classmethod
    def explaining(cls, target: np.ndarray, sample: Sample, hurdle: float = 0.0) -> "Polynomial":
        """Terms are added, strongest first, while they pass the extended BIC, plus `hurdle`."""
        covariates, counts = sample.x[:, 1:], sample.counts
        columns = range(covariates.shape[1])
        pairs = combinations(columns, 2) if len(columns) <= _MOST_INTERACTING else ()
        products = (*((j,) * power for power in (1, 2, 3) for j in columns), *pairs)
        every = cls(counts.mean(covariates), np.maximum(counts.std(covariates), 1e-300), products)
        rows = np.column_stack([sample.weights / counts.each, target, covariates])
        most = min(_SEARCHED_ROWS, _SEARCHED_CELLS // max(len(products), 1))
        rows = counts.some(rows, most)
        table = np.column_stack([every(rows[:, 2:]), rows[:, 1] - rows[:, 1].mean()])
        gram = (table.T * rows[:, 0]) @ table
        size = min(sample.sampling.effective_size(sample.weights), most)
        hurdle += np.log(size) + 2 * np.log(max(len(products), 1))
        at_first, best = np.diag(gram).copy(), 0
        chosen: list[tuple[int, ...]] = []
        while True:
            gram = gram - np.outer(gram[best], gram[best]) / gram[best, best]
            left = np.diag(gram)
            usable = left[:-1] > 1e-6 * at_first[:-1]
            gains = np.where(usable, gram[-1, :-1] ** 2 / np.where(usable, left[:-1], 1), 0)
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))  # of equals, the simplest
            if left[-1] <= 1e-12 * at_first[-1] or gains[best] <= hurdle * left[-1] / size:
                return replace(every, products=tuple(chosen))
            chosen.append(products[best - 1])


@dataclass(frozen=True)
class BidTrend:
    """Rows of `x` hold the bid, then the covariates."""

    location_terms: Polynomial
    spread_terms: Polynomial
    location_params: np.ndarray
    spread_params: np.ndarray  # of the spread's log

    @classmethod
    def found_in(cls, sample: Sample) -> "BidTrend | None":
        """None if the bids look randomised: a needless regression would blur their sharp edges."""
        bids, covariates = sample.x[:, 0], sample.x[:, 1:]
        if not covariates.shape[1]:
            return None
        location = Polynomial.explaining(bids, sample)
        terms = location(covariates)
        distances = np.abs(bids - terms @ projection(bids, terms, sample.weights))
        if sample.counts.mean(distances) <= 1e-6 * sample.counts.std(bids):
            return None  # the covariates fix the bid, which other checks report
        spread = Polynomial.explaining(distances, sample)
        if not location.products and not spread.products:
            return None
        return cls(location, spread, np.empty(0), np.empty(0)).under(sample.x, sample.weights)

    def under(self, x: np.ndarray, weights: np.ndarray) -> "BidTrend":
        """With the same terms, fitted under these weights."""
        bids, spread = x[:, 0], np.ones(len(x))
        location_terms, spread_terms = self.location_terms(x[:, 1:]), self.spread_terms(x[:, 1:])
        for _ in range(2):  # the second time, rows count by their precision
            location = projection(bids, location_terms, weights / spread**2)
            distances = np.abs(bids - location_terms @ location)
            log_spread = gamma_regression(spread_terms.T, distances, weights)
            spread = np.exp(spread_terms @ log_spread)
        return replace(self, location_params=location, spread_params=log_spread)

    def location(self, covariates: np.ndarray) -> np.ndarray:
        return self.location_terms(covariates) @ self.location_params

    def spread(self, covariates: np.ndarray) -> np.ndarray:
        return np.exp(self.spread_terms(covariates) @ self.spread_params)

    def influence(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each row's, on the parameters of the location and then those of the spread."""
        net, sizes = net_bids(self, x), self.spread_terms(x[:, 1:])
        moves = self.location_terms(x[:, 1:]) / self.spread(x[:, 1:])[:, None]
        on_location = (moves * (weights * net)[:, None]) @ np.linalg.pinv(
            (moves.T * weights) @ moves
        )
        scores = sizes * (weights * (np.abs(net) - 1))[:, None]
        scores -= on_location @ ((moves.T * (weights * np.sign(net))) @ sizes)
        return np.hstack([on_location, scores @ np.linalg.pinv((sizes.T * weights) @ sizes)])


def location_and_spread(
    trend: BidTrend | None, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if trend is None:
        return np.zeros(len(covariates)), np.ones(len(covariates))
    return trend.location(covariates), trend.spread(covariates)


def net_bids(trend: BidTrend | None, x: np.ndarray) -> np.ndarray:
    location, spread = location_and_spread(trend, x[:, 1:])
    return (x[:, 0] - location) / spread
