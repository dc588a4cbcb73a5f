"""y = 1{x @ b > error} by iterative least squares (Wang and Zhou, 1995)."""

from dataclasses import dataclass
from typing import Unpack

from jaxsemi._data.sample import Sample
from jaxsemi._models.iterative.problem import IterativeProblem, arrange, default_settings
from jaxsemi._models.iterative.procedure import IterativeOptions
from jaxsemi._models.iterative.programs import Variant
from jaxsemi._models.iterative.result import IterativeResult
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.single_index.link_curve import LinearIndex
from jaxsemi._types import Data, Start
from jaxsemi.pure._whitening import lenient


@dataclass(frozen=True, kw_only=True)
class WangZhouOptions(IterativeOptions):
    def fit(self, sample: Sample) -> IterativeResult:
        pivot, white = self.checked(sample, len(sample.names))
        exact, size = self.engine == "exact", sample.sampling.size
        variant = Variant("paper" if exact else "imputed", exact, False)
        near = white.closeness if exact else lenient(white.closeness)
        layout, rows = arrange(sample, near, pivot, varying=[], intercept=False)
        settings = default_settings(variant, size, self.kappa, self.max_steps)
        return self.solve(
            sample, IterativeProblem(variant, layout, rows, settings, size), 1.0, LinearIndex()
        )


@with_shared_keywords
def wang_zhou(
    formula: str,
    data: Data,
    *,
    normalize: str | None = None,
    engine: str = "auto",
    kappa: float | None = None,
    start: Start = None,
    max_steps: int | None = None,
    vcov: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> IterativeResult:
    """Fit y = 1{index > error}, with the error independent of x and its distribution unknown.

    Each step estimates that distribution by isotonic regression, imputes the errors, and
    removes their regression on x. Arguments not listed are those of `sls`.

    Args:
        engine: "grid" (the default) bins the index and weights the regression, which takes a few
            steps, each linear in n. "exact" sorts it, as published, and may cycle.
        kappa: Added to F(1 - F) in the imputation; 0.001 by default.
        start: Coefficients to start from, instead of the linear probability model's.
        vcov: "bootstrap" (the default) or "none".
        draws: The number of bootstrap draws; by default 199, and fewer in large samples.
    """
    options = WangZhouOptions(
        normalize=normalize,
        engine=engine,
        kappa=kappa,
        start=start,
        max_steps=max_steps,
        vcov=vcov,
        draws=draws,
        seed=seed,
        progress=progress,
    )
    return estimate(wang_zhou, options, formula, data, **shared)
