"""The steps of a panel fit: a random-effects probit, and from there the sieves."""

from typing import NamedTuple

import numpy as np

from jaxsemi._errors import NoEstimateError
from jaxsemi._progress import progress_bar
from jaxsemi._runtime import total
from jaxsemi._vectors import pack
from jaxsemi.pure._panel import search
from jaxsemi.pure._panel.search import Fitter, SieveFit
from jaxsemi.pure._panel.sieve import FEWEST_SLOTS, Coordinates

QUADRATURE_LIMIT = 2e-3  # in a person's log-likelihood


class Fits(NamedTuple):
    probit: SieveFit
    tried: list[SieveFit]
    best: SieveFit
    quadrature_error: float


def fit_probit(fitter: Fitter) -> SieveFit:
    """The random-effects probit."""
    people = fitter.blocks.people
    yes = people.frequencies * people.y / total(people.frequencies.sum())
    mean, flat = 3.5 * (0.5 - total(yes.sum())), np.zeros(FEWEST_SLOTS)
    start = pack(Coordinates(4 * total(yes @ people.z), mean, 1.0, flat, flat))
    return fitter.fit(search.NORMAL, start, search.TIGHT / 10)


def _refined(fitter: Fitter, fit: SieveFit) -> tuple[SieveFit, float]:
    """On grids fine enough for the heterogeneity that it finds, and with their error."""
    while (
        error := fitter.quadrature_error(fit)
    ) > QUADRATURE_LIMIT and fitter.resolution.fineness < search.FINEST:
        fitter.refine(2 * fitter.resolution.fineness)
        fit = fitter.fit(fit.sizes, fit.coords, search.TIGHT, fit.information)
    return fit, float(error)


def fit_sieves(
    fitter: Fitter, sizes: search.Sizes | None, n_starts: int, seed: int, progress: bool
) -> Fits:
    """Fit at the given sizes, or at those that the data choose."""
    needed = fitter.blocks.people.least_spread / search.SPREAD_PER_FINENESS
    fitter.refine(2 ** int(np.ceil(np.log2(np.clip(needed, 1, search.FINEST)))))
    with progress_bar(None, "sieves", progress) as bar:
        (probit, error), tried = _refined(fitter, fit_probit(fitter)), {}
        if error > QUADRATURE_LIMIT:  # shapes would only be fitted to the grids' error, and slowly
            raise NoEstimateError(
                f"Only {fitter.blocks.people.changers} people ever change their answer, and the "
                "noise in an answer is too small beside their differences to be measured. Keep one "
                "row a person, and use klein_spady; or use fixed_effects."
            )
        if sizes is None:
            for fit in fitter.climb(probit):
                tried[fit.sizes] = fit
                bar.update()
        else:
            fitter.refine_for(sizes)
            tried[sizes] = fitter.fit(sizes, fitter.resized(probit, sizes), search.ROUGH)
        best = fitter.polish(search.chosen(list(tried.values())), n_starts, seed)
        return Fits(probit, list(tried.values()), *_refined(fitter, best))
