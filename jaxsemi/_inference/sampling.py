"""How the rows were sampled. Nothing else reads their clusters or strata for a variance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxsemi._arrays import Values, is_traced, namespace
from jaxsemi._compile import StaysOnHostError, over_rows
from jaxsemi._inference.algebra import Matrix, inverse_root, membership, sum_by
from jaxsemi._inference.counts import Counts
from jaxsemi._runtime import total

LONELY_PSU = ("fail", "certainty", "remove", "adjust", "average")
MOST_LEVERAGE = 0.9
# Degrees of freedom under which uneven weights count: for the t law, and beside a design's own.
_NEARLY_NORMAL, HEAVY_WEIGHTS = 30, 10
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
    units: np.ndarray | None = None  # in each stratum, given clusters or strata; fitted or not
    repetition: float = 1.0  # how many rows tell a smoother as much as one independent row
    lonely_psu: str = "fail"  # what a stratum of one unit adds to a variance
    corrects_tests: bool = False  # for few groups. Results stored before format 6 keep their tests

    @classmethod
    def independent(cls, counts: Counts, weights: np.ndarray | None = None) -> "Sampling":
        nobs = int(total(counts.written_out))
        mass = (np.ones(counts.rows) if weights is None else weights) * counts.each
        return cls(mass * nobs / total(mass.sum()), counts, nobs, weights is not None)

    def for_program(self) -> tuple[Any, tuple[Any, ...]]:
        """Sums by cluster or stratum, and of repeated rows, are NumPy's."""
        if self.units is not None or self.clusters is not None or self.copies is not None:
            raise StaysOnHostError
        return _of_independent_rows, (self.weights, self.weighted)

    def grouped(
        self,
        clusters: np.ndarray | None,
        strata: np.ndarray | None,
        repetition: float = 1.0,
        left_out: Any = (),
        lonely_psu: str = "fail",
    ) -> "Sampling":
        """The codes go on for rows that were left out, each of which stands for some copies."""
        count = self.counts.rows
        copies = np.append(np.broadcast_to(self.counts.each, count), left_out)
        codes = np.zeros(len(copies), int) if strata is None else strata
        if clusters is not None:
            units = np.bincount(codes[np.unique(clusters, return_index=True)[1]])
        else:
            units = np.bincount(codes, copies).astype(int)
        return replace(
            self,
            weights=self.weights * (self.repetition / repetition),
            clusters=None if clusters is None else clusters[:count],
            strata=None if strata is None else strata[:count],
            units=total(units) if strata is None else units,
            repetition=repetition,
            lonely_psu=lonely_psu,
            corrects_tests=True,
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

    def redrawn(self, factors: np.ndarray) -> "Sampling":
        """With a resample's weights. A row that was not drawn keeps a trace, so no mean is 0/0."""
        return replace(self, weights=self.weights * np.maximum(factors, 1e-9))

    @property
    def size(self) -> Values:
        """The n of a bandwidth's rule: the number of rows, less their repetition."""
        if is_traced(self.weights):  # rows of weight zero could not be dropped
            return (self.weights > 0).sum()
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

    @over_rows
    def squares(self, values: np.ndarray) -> Any:
        """The sum of squares of rows' totals, over the independent rows that they stand for."""
        return total((values * self.per_copy(values)).sum(axis=0))

    def effective_size(self, weights: Values) -> Values:
        return total(weights.sum()) ** 2 / self.squares(weights)

    @property
    def unit_count(self) -> int:
        if self.units is None:
            return self.nobs
        return int(self.units[0] if self.strata is None else total(self.units.sum()))

    @cached_property
    def fitted_units(self) -> int:
        """The units that have a fitted row."""
        if self.clusters is None:
            return self.nobs
        return int(total(np.count_nonzero(np.bincount(self.clusters))))

    @property
    def is_simple(self) -> bool:
        """A simple random sample, in which a likelihood's classical errors hold."""
        return not self.weighted and self.units is None

    @property
    def has_groups(self) -> bool:
        """Whether there are strata, or clusters of more than one row."""
        return self.strata is not None or self.fitted_units < self.nobs

    @cached_property
    def rank(self) -> float:
        """The degrees of freedom of a covariance, were all units equally informative."""
        if self.strata is not None and self.units is not None:
            return self.unit_count - int(total(len(self.units)))
        return np.inf if self.clusters is None else self.fitted_units - 1

    @cached_property
    def freedom_of_weights(self) -> float:
        """Of a sum of squared weighted errors: (sum w^2)^2 / sum w^4 (Satterthwaite, 1946)."""
        if not self.weighted:
            return np.inf
        squares = (self.weights / self.counts.each) ** 2
        each = self.counts.each
        return float(total(np.sum(each * squares)) ** 2 / total(np.sum(each * squares**2)))

    @cached_property
    def degrees_of_freedom(self) -> float:
        """Units less strata; fewer if the weights, or without strata the clusters, are unequal."""
        freedom = self.rank
        if self.strata is None and self.clusters is not None:  # as Kish counts unequal weights
            sizes = np.bincount(self.clusters, self.weights)
            evenness = total(sizes.sum()) ** 2 / total(sizes @ sizes) / self.fitted_units
            freedom = int(np.ceil(freedom * evenness - 1e-6))
        if self.freedom_of_weights < (_NEARLY_NORMAL if self.units is None else HEAVY_WEIGHTS):
            freedom = min(freedom, int(np.ceil(self.freedom_of_weights - 1e-6)))
        return freedom

    def label(self, kind: str) -> str:
        parts = [kind, "clustered" * (self.clusters is not None)]
        parts += ["stratified" * (self.strata is not None)]
        parts += [f"t({self.degrees_of_freedom:,})" * (self.degrees_of_freedom < np.inf)]
        return ", ".join(filter(None, parts))

    @cached_property
    def _stratum_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """On its units' squared totals, and on its own: n / (n - 1) and 1 / (n - 1) for n units.

        A stratum of one unit adds nothing, or if "adjust" its square about the grand mean of zero.
        Under "average", the other strata make up for it.
        """
        if self.units is None:
            return np.ones(1), np.zeros(1)
        lonely = self.units == 1
        of_mean = ~lonely / np.maximum(self.units - 1, 1)
        if self.lonely_psu == "average" and self.strata is not None:
            of_mean = of_mean / max(np.mean(~lonely[np.unique(self.strata)]), 1e-300)
        return self.units * of_mean + lonely * (self.lonely_psu == "adjust"), of_mean

    @over_rows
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
        factors, of_mean = self._stratum_factors
        left = totals if strata is None else _scaled(totals, factors[strata])
        meat = left.T @ totals * (factors[0] if strata is None else 1.0)
        meat = _dense(meat) if jacobian is None else jacobian @ (meat @ jacobian.T)
        if self.strata is not None:
            sums = sum_by(influence, self.strata)
            sums = _dense(sums) if jacobian is None else sums @ jacobian.T
            meat = meat - (sums.T * of_mean[: len(sums)]) @ sums
        return total(meat)

    def deviations(self, influence: np.ndarray) -> np.ndarray:
        """A vector for one statistic. The inner product of two is their `covariance`."""
        factors, of_mean = self._stratum_factors
        if self.clusters is None and self.strata is None:
            return influence * np.sqrt(factors[0] / self.counts.each)
        bundle, sizes, strata = self._bundles
        each = np.bincount(bundle, influence, len(sizes)) / sizes
        if self.strata is not None and self.units is not None:
            means = np.bincount(strata, each * sizes, len(self.units)) / np.maximum(self.units, 1)
            each -= (means * (of_mean > 0))[strata]
        return each * np.sqrt(factors[strata] * sizes)

    def jackknife_covariance(self, influence: np.ndarray) -> np.ndarray:
        """As if each cluster were deleted in turn: CR3 of Bell and McCaffrey (2002).

        A cluster's total is divided by one less its leverage, which is its share of the rows'
        outer products.
        """
        assert self.clusters is not None
        rows = _scaled(influence, np.broadcast_to(self.counts.each, len(influence)) ** -0.5)
        sizes = np.maximum(np.sqrt(total(np.sum(rows**2, axis=0))), 1e-300)
        values, vectors = np.linalg.eigh(total((rows / sizes).T @ (rows / sizes)))
        values, vectors = values[values > 1e-12], vectors[:, values > 1e-12]
        whitening = vectors / np.sqrt(values) / sizes[:, None]
        rows, whitened = rows @ whitening, influence @ whitening
        members = np.split(np.argsort(self.clusters), np.cumsum(np.bincount(self.clusters)))
        for cluster in np.flatnonzero(np.bincount(self.clusters, np.sum(rows**2, axis=1)) > 1e-3):
            own = members[cluster]
            leverages, axes = np.linalg.eigh(rows[own].T @ rows[own])
            whitened[own] @= axes / (1 - np.minimum(leverages, MOST_LEVERAGE)) @ axes.T
        back = vectors * np.sqrt(values) * sizes[:, None]
        return self.covariance(whitened, back) * (1 - 1 / self.unit_count) ** 2

    def with_design_effect(
        self, independent: np.ndarray, influence: np.ndarray, observed: np.ndarray
    ) -> np.ndarray:
        """A model's covariance for independent rows, changed as groups change the `observed`."""
        if self.units is None:
            return independent
        apart = replace(self, clusters=None, strata=None, units=None).covariance(influence)
        carry = np.linalg.solve(inverse_root(independent), inverse_root(apart))
        return carry @ observed @ carry.T

    def variance(self, influence: np.ndarray) -> float:
        """The `covariance` of one statistic."""
        return max(self.covariance(influence[:, None]).item(), 0.0)

    def population_variance(self, deviations: np.ndarray) -> float:
        """Of a mean over the sampled regressors, from each row's weighted deviation from it."""
        return self.variance(deviations)  # format 1 has its own correction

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
        too_many = len(slopes) * columns**2 > _MOST_CELLS
        if clusters is None or not columns or too_many or np.isnan(inverse).any():
            xp = namespace(slopes)
            leverage = curvature * xp.einsum("ij,ij->i", slopes @ inverse, slopes)
            return _scaled(slopes, 1 / (1 - xp.minimum(self.per_copy(leverage), MOST_LEVERAGE)))
        root = inverse_root(inverse)
        whitened = np.linalg.solve(root, slopes.T).T
        outer = (whitened[:, :, None] * whitened[:, None]).reshape(len(slopes), -1)
        shares = (membership(clusters, curvature).T @ outer).reshape(-1, columns, columns)
        leverages, vectors = np.linalg.eigh(shares)
        stretch = vectors / (1 - np.minimum(leverages, MOST_LEVERAGE))[:, None]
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

    @cached_property
    def _bundles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's bundle of units that are drawn alike, and each bundle's size and stratum.

        A stratum's units that have no fitted row come last, as one bundle.
        """
        rows = np.arange(self.counts.rows)
        first, sizes = rows, np.broadcast_to(self.counts.each, len(rows))
        if self.clusters is not None:
            _, first, rows = np.unique(self.clusters, return_index=True, return_inverse=True)
            sizes = np.ones(len(first))
        strata = np.zeros(len(first), int) if self.strata is None else self.strata[first]
        if self.units is not None:
            absent = self.units - np.bincount(strata, sizes, len(self.units))
            sizes = np.append(sizes, absent[absent > 0])
            strata = np.append(strata, np.flatnonzero(absent > 0))
        return rows, sizes.astype(np.int64), strata

    def multipliers(self, rng: np.random.Generator, subsample: int | None = None) -> np.ndarray:
        """One resample, as a factor on each row's weight; or `subsample` units, none twice.

        A row drawn twice is one row of weight two, so leaving it out leaves out both copies.
        """
        bundle, sizes, strata = self._bundles
        drawn = np.zeros(len(sizes))
        if self.strata is None:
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
                elif self.lonely_psu in ("adjust", "average"):
                    drawn[own] = 2 * rng.integers(2)  # of mean one and variance one
                else:
                    drawn[own] = 1
        return (drawn / sizes)[bundle]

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


def _of_independent_rows(weights: Values, weighted: bool) -> Sampling:
    return Sampling(weights, Counts(len(weights)), len(weights), weighted)
