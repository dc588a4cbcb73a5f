"""How the rows were sampled. Nothing else reads their clusters or strata for a variance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxsemi._inference.algebra import Matrix, inverse_root, membership, sum_by
from jaxsemi._inference.counts import Counts
from jaxsemi._runtime import total

_MOST_LEVERAGE = 0.9
_MOST_CELLS = 2**25
# Up to this many, units are drawn one by one, just as those of the written-out rows would be.
_MOST_SINGLE_DRAWS = 2**20


def _scaled(rows: Matrix, factors: np.ndarray) -> Any:
    return sparse.diags_array(factors) @ rows if sparse.issparse(rows) else (rows.T * factors).T


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True)
class Sampling:
    """A unit, the thing drawn independently, is a cluster or else one written-out row."""

    weights: np.ndarray  # of each row with its copies; they sum to `size`
    counts: Counts
    nobs: int  # written out, over all processes
    weighted: bool = False
    clusters: np.ndarray | None = None  # codes from zero
    strata: np.ndarray | None = None  # codes from zero; no cluster lies in two
    units: np.ndarray | None = None  # how many each stratum has, given clusters or strata
    repetition: float = 1.0  # how many rows tell a smoother as much as one independent row

    @classmethod
    def independent(cls, counts: Counts, weights: np.ndarray | None = None) -> "Sampling":
        nobs = int(total(counts.written_out))
        mass = (np.ones(counts.rows) if weights is None else weights) * counts.each
        return cls(mass * nobs / total(mass.sum()), counts, nobs, weights is not None)

    def grouped(
        self, clusters: np.ndarray | None, strata: np.ndarray | None, repetition: float = 1.0
    ) -> "Sampling":
        codes = np.zeros(self.counts.rows, int) if strata is None else strata
        if clusters is not None:
            units = np.bincount(codes[np.unique(clusters, return_index=True)[1]])
        else:
            units = np.bincount(codes, self.counts.frequencies).astype(int)
        return replace(
            self,
            weights=self.weights * (self.repetition / repetition),
            clusters=clusters,
            strata=strata,
            units=total(units) if strata is None else units,
            repetition=repetition,
        )

    def subset(self, chosen: np.ndarray) -> "Sampling":
        """Some rows, such as one cell's. The other units were still drawn, and still count."""
        counts = self.counts.subset(chosen)
        clusters, strata = (a if a is None else a[chosen] for a in (self.clusters, self.strata))
        weights = self.weights[chosen]
        weights = weights * (counts.written_out / self.repetition / weights.sum())
        nobs = counts.written_out
        return replace(
            self, weights=weights, counts=counts, nobs=nobs, clusters=clusters, strata=strata
        )

    @property
    def size(self) -> float:
        """The n of a bandwidth's rule: the number of rows, less their repetition."""
        return self.nobs / self.repetition

    @property
    def copies(self) -> np.ndarray | None:
        """How many independent rows each row stands for; None if one."""
        if self.counts.frequencies is None and self.repetition == 1:
            return None
        return np.broadcast_to(self.counts.each / self.repetition, self.counts.rows)

    def per_copy(self, values: np.ndarray) -> np.ndarray:
        """The part of each row's total that belongs to one independent row."""
        return values if self.copies is None else _scaled(values, 1 / self.copies)

    def squares(self, values: np.ndarray) -> Any:
        """The sum of squares of rows' totals, over the independent rows that they stand for."""
        return total(np.sum(values * self.per_copy(values), axis=0))

    def effective_size(self, weights: np.ndarray) -> float:
        return float(total(weights.sum()) ** 2 / self.squares(weights))

    @property
    def unit_count(self) -> int:
        if self.units is None:
            return self.nobs
        return int(self.units[0] if self.strata is None else total(self.units.sum()))

    @property
    def has_groups(self) -> bool:
        """Whether there are strata, or clusters of more than one row."""
        return self.strata is not None or self.unit_count < self.nobs

    @cached_property
    def degrees_of_freedom(self) -> float:
        """Units less strata. Without strata, unequal clusters count as fewer equal ones (Kish)."""
        if self.strata is not None and self.units is not None:
            return self.unit_count - int(total(len(self.units)))
        if self.clusters is None:
            return np.inf
        sizes = np.bincount(self.clusters, self.weights)
        evenness = total(sizes.sum()) ** 2 / total(sizes @ sizes) / self.unit_count
        return int(np.ceil((self.unit_count - 1) * evenness - 1e-6))

    def label(self, kind: str) -> str:
        parts = [kind, "clustered" * (self.clusters is not None)]
        parts += ["stratified" * (self.strata is not None)]
        parts += [f"t({self.degrees_of_freedom:,})" * (self.units is not None)]
        return ", ".join(filter(None, parts))

    def covariance(self, influence: Matrix, jacobian: np.ndarray | None = None) -> np.ndarray:
        """Of an estimate whose error is the sum of the rows of `influence @ jacobian.T`.

        For an M-estimator those rows are the scores times the inverse of the bread. They may
        be a sparse matrix.
        """
        if sparse.issparse(influence) and jacobian is not None:  # many columns may be empty
            influence = sparse.csr_array(influence)
            used = np.flatnonzero(np.bincount(influence.indices))
            influence, jacobian = influence[:, used], jacobian[:, used]
        totals, strata = influence, self.strata
        if self.clusters is not None:
            totals = sum_by(influence, self.clusters)
            strata = None if strata is None else self._strata_of_clusters(totals.shape[0])
        elif self.counts.frequencies is not None:
            totals = _scaled(influence, self.counts.frequencies**-0.5)
        # A mean, within each stratum or overall, uses up one unit.
        factors = np.ones(1) if self.units is None else self.units / (self.units - 1)
        left = totals if strata is None else _scaled(totals, factors[strata])
        meat = left.T @ totals * (factors[0] if strata is None else 1.0)
        meat = _dense(meat) if jacobian is None else jacobian @ (meat @ jacobian.T)
        if self.strata is not None and self.units is not None:
            sums = sum_by(influence, self.strata)
            sums = _dense(sums) if jacobian is None else sums @ jacobian.T
            meat = meat - (sums.T / (self.units[: len(sums)] - 1)) @ sums
        return total(meat)

    def with_design_effect(self, independent: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """A model's covariance for independent rows, changed as groups change the observed one."""
        if self.units is None:
            return independent
        apart = replace(self, clusters=None, strata=None, units=None).covariance(influence)
        carry = np.linalg.solve(inverse_root(independent), inverse_root(apart))
        return carry @ self.covariance(influence) @ carry.T

    def population_variance(self, deviations: np.ndarray) -> float:
        """Of a mean over the sampled regressors, from each row's weighted deviation from it."""
        return max(self.covariance(deviations[:, None]).item(), 0.0)

    def _strata_of_clusters(self, count: int) -> np.ndarray:
        strata = np.zeros(count, int)
        strata[self.clusters] = self.strata
        return strata

    def deletion_influence(
        self, slopes: np.ndarray, curvature: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """`slopes`, enlarged so that influence is the effect of deleting a unit (HC3, CR3).

        `inverse` is that of the bread, the sum of curvature * slopes * slopes' over rows.
        """
        clusters, columns = self.clusters, slopes.shape[1]
        if clusters is None or not columns or len(slopes) * columns**2 > _MOST_CELLS:
            leverage = curvature * np.einsum("ij,ij->i", slopes @ inverse, slopes)
            return _scaled(slopes, 1 / (1 - np.minimum(self.per_copy(leverage), _MOST_LEVERAGE)))
        root = inverse_root(inverse)
        whitened = np.linalg.solve(root, slopes.T).T
        outer = (whitened[:, :, None] * whitened[:, None]).reshape(len(slopes), -1)
        shares = (membership(clusters, curvature).T @ outer).reshape(-1, columns, columns)
        leverages, vectors = np.linalg.eigh(shares)
        stretch = vectors / (1 - np.minimum(leverages, _MOST_LEVERAGE))[:, None]
        return np.einsum("ij,ijk->ik", whitened, (stretch @ vectors.mT)[clusters]) @ root

    def _draw(
        self, rng: np.random.Generator, sizes: np.ndarray, count: int, again: bool
    ) -> np.ndarray:
        """How often each of some bundles of `sizes` units is drawn."""
        units = int(sizes.sum())
        if units > max(_MOST_SINGLE_DRAWS, len(sizes)):
            if again:
                return rng.multinomial(count, sizes / units)
            return rng.multivariate_hypergeometric(sizes, count)
        bundles = Counts(len(sizes), sizes if units > len(sizes) else None)
        drawn = bundles.rows_at(rng.choice(units, count, replace=again))
        return np.bincount(drawn, minlength=len(sizes))

    def multipliers(self, rng: np.random.Generator, subsample: int | None = None) -> np.ndarray:
        """One resample, as a factor on each row's weight; or `subsample` units, none twice.

        A row drawn twice is one row of weight two, so leaving it out leaves out both copies.
        """
        if self.clusters is None:
            sizes, strata = np.broadcast_to(self.counts.each, self.counts.rows), self.strata
        else:
            sizes = np.ones(self.clusters.max() + 1)
            strata = None if self.strata is None else self._strata_of_clusters(len(sizes))
        sizes, drawn = sizes.astype(np.int64), np.zeros(len(sizes))
        if strata is None:
            drawn += self._draw(rng, sizes, subsample or sizes.sum(), subsample is None)
        else:
            units = np.bincount(strata, sizes).astype(np.int64)
            share = np.cumsum(np.append(0, units)) * (subsample or 0) / units.sum()
            quotas = np.diff(np.floor(share + rng.random())).astype(int)
            members = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata)))
            for own, count, quota in zip(members, units, quotas, strict=False):
                if subsample is not None:
                    drawn[own] = self._draw(rng, sizes[own], quota, False)
                elif count > 1:  # Rao and Wu (1988): one fewer, scaled up, is right however few
                    drawn[own] = self._draw(rng, sizes[own], count - 1, True) * count / (count - 1)
        return drawn / sizes if self.clusters is None else drawn[self.clusters]

    def folds(self, count: int, seed: int) -> np.ndarray:
        """(folds, rows): each row's share in each fold. A cluster stays whole."""
        rng, rows, held = np.random.default_rng(seed), self.counts.rows, self.counts.written_out
        if self.clusters is not None:
            return 1.0 * (
                rng.integers(count, size=rows)[self.clusters] == np.arange(count)[:, None]
            )
        if held > max(_MOST_SINGLE_DRAWS, rows):
            dealt = rng.multinomial(self.counts.each.astype(int), np.full(count, 1 / count)).T
        else:
            cells = rng.integers(count, size=held) * rows + self.counts.rows_at(np.arange(held))
            dealt = np.bincount(cells, minlength=count * rows).reshape(count, rows)
        return dealt / self.counts.each
