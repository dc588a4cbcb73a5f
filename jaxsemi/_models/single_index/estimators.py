"""Ichimura's semiparametric least squares, and Klein and Spady's likelihood."""

from typing import Unpack

from jaxsemi._data.table import as_frame, column_names
from jaxsemi._errors import DataError
from jaxsemi._models.keywords import Keywords, with_shared_keywords
from jaxsemi._models.options import estimate
from jaxsemi._models.single_index.procedure import SingleIndexOptions
from jaxsemi._models.single_index.result import SingleIndexResult
from jaxsemi._smoothing.local import DEFAULT_RIDGE
from jaxsemi._solve.driver import Optimizer
from jaxsemi._types import Data, PerRow, Start
from jaxsemi.pure._single_index.index import IndexFunction


@with_shared_keywords
def sls(
    formula: str,
    data: Data,
    *,
    trim: PerRow = "auto",
    index: IndexFunction | None = None,
    start: Start = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    kernel: str = "gaussian",
    smoother: str | None = None,
    ridge: float = DEFAULT_RIDGE,
    monotone: bool = False,
    vcov: str = "auto",
    engine: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 4,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> SingleIndexResult:
    """Fit E[y | x] = g(index) with g unknown, by least squares (Ichimura, 1993).

    Args:
        formula: Such as "y ~ x1 + x2". The first term's coefficient is fixed at +1 or -1.
        data: A pandas or polars frame, or a dict of arrays.
        weights: A column or array, used in the sum of squares and in the kernel regression,
            or "efficient" for two-step weighting by the inverse of the estimated variance.
        trim: "auto" gives less weight to far-out and isolated rows. None trims nothing. A
            share cuts that much from each tail of each continuous regressor. A boolean
            column or array marks the rows to keep.
        index: A JAX function `index(params, x)` of a parameter vector and the matrix of
            regressors, for a nonlinear index. It needs `start`.
        start: Starting values as a list, or a dict by name.
        normalize: The column whose coefficient is fixed, instead of the first.
        bandwidth: "auto", "cv", or a number in the units of the index.
        kernel: "gaussian", "triweight", "gaussian4", "gaussian6" or "triweight4".
        smoother: "guided" corrects a logit, or for a numeric outcome a straight line, where rows
            are dense. "linear" and "constant" are the textbook local fits. The default is guided,
            but linear if `ridge` is 0 and constant for a higher-order kernel.
        ridge: How strongly a row with few neighbours is drawn to the guide, or to the mean of y.
        monotone: Whether the link, and so predictions and effects, must run one way.
        cluster: A column or array of groups whose rows may depend on each other.
        strata: Groups within each of which rows or clusters were sampled separately.
        nest: Whether each stratum numbers its own clusters afresh.
        lonely_psu: What a stratum with one cluster adds to a variance, as in R's `survey`: "fail"
            refuses it, "certainty" and "remove" add nothing, "adjust" measures it from the grand
            mean, and "average" gives it the mean of the other strata's.
        frequencies: How many identical rows each row stands for.
        trials: A column, an array or a number. The outcome then counts successes out of these.
        vcov: "gauss_newton" (the default) or "hessian"; both are sandwiches.
        engine: "auto", "exact" or "grid".
        optimizer: Any optax optimiser, instead of L-BFGS.
        n_starts: How many starting values to try. Up to four, and without `start`, the rest
            are skipped once a fit leaves no sign of a better one.
        max_steps: The most evaluations of the objective from each.
        seed: For starting values beyond the fourth, and those of cross-validation.
        missing: "drop" incomplete rows with a warning, or "raise".
        dtype: "float64" or "float32".
        device: "cpu", "gpu", a `jax.Device`, or a `jax.sharding.Mesh` to shard rows over.
        progress: Whether slow work may show a bar on a terminal.
    """
    efficient = isinstance(weights := shared.get("weights"), str) and weights == "efficient"
    if efficient and "efficient" in column_names(as_frame(data)):
        raise DataError(
            "weights='efficient' could mean the column of that name, or weighting by the inverse "
            "of the estimated variance. For the column pass weights=data['efficient']; for the "
            "other, rename the column."
        )
    shared["weights"] = None if efficient else weights
    options = SingleIndexOptions(
        likelihood=False,
        trim=trim,
        index=index,
        start=start,
        normalize=normalize,
        bandwidth=bandwidth,
        kernel=kernel,
        smoother=smoother,
        ridge=ridge,
        monotone=monotone,
        vcov=vcov,
        engine=engine,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
        efficient=efficient,
    )
    return estimate(sls, options, formula, data, **shared)


@with_shared_keywords
def klein_spady(
    formula: str,
    data: Data,
    *,
    trim: PerRow = "auto",
    start: Start = None,
    normalize: str | None = None,
    bandwidth: float | str = "auto",
    kernel: str = "gaussian",
    smoother: str | None = None,
    ridge: float = DEFAULT_RIDGE,
    monotone: bool = False,
    vcov: str = "auto",
    engine: str = "auto",
    optimizer: Optimizer = None,
    n_starts: int = 4,
    max_steps: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **shared: Unpack[Keywords],
) -> SingleIndexResult:
    """Fit P(y = 1 | x) = g(index) with g unknown, by likelihood (Klein and Spady, 1993).

    The outcome has two levels. The arguments are those of `sls`.
    """
    options = SingleIndexOptions(
        likelihood=True,
        trim=trim,
        start=start,
        normalize=normalize,
        bandwidth=bandwidth,
        kernel=kernel,
        smoother=smoother,
        ridge=ridge,
        monotone=monotone,
        vcov=vcov,
        engine=engine,
        optimizer=optimizer,
        n_starts=n_starts,
        max_steps=max_steps,
        seed=seed,
        progress=progress,
    )
    return estimate(klein_spady, options, formula, data, **shared)
