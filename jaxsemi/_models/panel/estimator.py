"""Sieve maximum likelihood for panels of binary choices (Fosgerau and Nielsen, 2010)."""

from dataclasses import dataclass
from typing import Any, Unpack

from jaxsemi._data.checks import find_pivot, refuse_separation, require_continuous, review_pivot
from jaxsemi._data.row_options import RowOptions
from jaxsemi._data.sample import Sample, build_sample
from jaxsemi._data.whiten import whiten
from jaxsemi._errors import DataError, require_count
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import Options, choose_vcov, estimate
from jaxsemi._models.panel.people import group_rows
from jaxsemi._models.panel.procedure import VCOV_LABELS, panel_result
from jaxsemi._models.panel.result import PanelResult
from jaxsemi._solve.driver import Optimizer, check_optimizer
from jaxsemi._types import Data, PerRow
from jaxsemi.pure._panel import search
from jaxsemi.pure._panel.fit import fit_sieves
from jaxsemi.pure._panel.people import Blocks
from jaxsemi.pure._panel.programs import Resolution
from jaxsemi.pure._panel.search import Fitter


@dataclass(frozen=True, kw_only=True)
class PanelOptions(Options):
    group: PerRow
    sizes: Any
    degree: int
    normalize: str | None
    n_starts: int

    def sample(self, formula: str, data: Data, rows: RowOptions) -> Sample:
        if self.degree not in (0, 2, 3) or self.group is None:
            raise DataError("degree= must be 0, 2 or 3, and group= must identify the people.")
        return build_sample(formula, data, rows, intercept=False, extras={"group": self.group})

    def fit(self, sample: Sample) -> PanelResult:
        sizes, vcov = (
            search.check_sizes(self.sizes),
            choose_vcov(self.vcov, list(VCOV_LABELS), sample),
        )
        require_count("n_starts", self.n_starts, 1)
        pivot = find_pivot(sample.names, self.normalize)
        white = whiten(sample.x, sample.sampling, sample.names)
        people = group_rows(sample, white.z)
        distinct = require_continuous(sample.x, sample.names, sample.counts)
        refuse_separation(sample, white, sample.names)
        solver = self.optimizer, check_optimizer(self.optimizer, self.max_steps, 1000)
        fitter = Fitter(
            Blocks(people), Resolution(int(self.degree), 1), not people.identify_skew, *solver
        )
        fits = fit_sieves(fitter, sizes, self.n_starts, self.seed, self.progress)
        result = panel_result(sample, white, pivot, fitter, fits, vcov)
        if len(sample.names) > 1:
            ratios = (result.baseline.params / result.baseline.bse)[sample.names].to_numpy()
            review_pivot(sample.names, pivot, distinct, ratios)
        return result


@with_shared_keywords
def panel_sieve(
    formula: str,
    data: Data,
    *,
    group: PerRow = "id",
    sizes: Any = "auto",
    degree: int = 3,
    normalize: str | None = None,
    vcov: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 3,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> PanelResult:
    """Fit y = 1{index > U + error}, with U fixed within a person and both distributions unknown.

    Arguments not listed are those of `sls`.

    Args:
        data: One row per answer, in any order.
        group: The column or array that identifies people.
        sizes: The number of splines for U and for the error, from 3 to 64: a pair, one
            number for both, or "auto" to choose by AIC.
        degree: Of the splines: 3, 2, or 0 for the paper's piecewise-constant sieve.
        weights: One value per person, repeated on each of their rows.
        cluster: Groups of people, for errors that allow dependence between people.
        vcov: "outer_product" (the default) or "hessian".
    """
    options = PanelOptions(
        group=group,
        sizes=sizes,
        degree=degree,
        normalize=normalize,
        vcov=vcov,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
    )
    return estimate(panel_sieve, options, formula, data, **shared)
