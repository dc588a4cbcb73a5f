"""What the fits of ordered, censored and duration outcomes share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from jaxsemi._data.sample import Sample
from jaxsemi._errors import DataError, NoEstimateError, quoted, require_choice
from jaxsemi._inference.algebra import invert
from jaxsemi._inference.estimate import Estimate
from jaxsemi._inference.inference import Inference
from jaxsemi._models.options import Options, is_classical, report_convergence
from jaxsemi._models.outcomes.quantities import Latent, LatentResponse, Quantity
from jaxsemi._report.result import Result
from jaxsemi._runtime import on_one_device
from jaxsemi._solve.driver import check_optimizer
from jaxsemi.pure._intervals.fit import IntervalFit, IntervalSolver
from jaxsemi.pure._intervals.model import LatentModel, Shift
from jaxsemi.pure._outcomes.laws import Law, family


@dataclass(frozen=True, kw_only=True)
class LatentOptions(Options):
    laws: ClassVar[Mapping[str, Law]]  # by method; the first is the baseline's
    placement = staticmethod(on_one_device)

    method: str = "auto"

    @property
    def law(self) -> Law | None:
        """None if it is left free."""
        require_choice("method", self.method, ("auto", "spline", *self.laws))
        return self.laws.get(self.method)

    def for_refits(self, result: Result | None) -> Self:
        return replace(super().for_refits(result), vcov="auto")

    def solver(self, sample: Sample, count: int) -> IntervalSolver:
        """For `count` parameters beside the error's."""
        sampling, law = sample.sampling, self.law
        classical = is_classical(self.vcov, sampling.is_simple and law is not None, sample)
        if law is None and self.vcov != "cluster":
            self.unused("with a free law, whose errors are always a sandwich", "vcov")
        model = LatentModel(Shift(None, count), family(law, sampling.size))
        steps = check_optimizer(self.optimizer, self.max_steps)
        return IntervalSolver(model, sampling, self.optimizer, steps, not classical)

    def fields(
        self, sample: Sample, fit: IntervalFit, found: Estimate, model: Latent, **details: str
    ) -> dict[str, Any]:
        """Those that every result has. It has yet to be told what it predicts."""
        converged = report_convergence(fit.solution)
        if invert(fit.curvature) is None:
            raise NoEstimateError(
                f"The fit has no standard errors: {sample.outcome!r} does not determine every "
                "parameter. Remove regressors, merge rare categories, or try another method=."
            )
        if twice := {name for name in found.names if found.names.count(name) > 1}:
            raise DataError(f"{quoted(twice)} is the name of a parameter. Rename that column.")
        if model.is_free:
            errors = "sandwich, with the spline's prior"
            details["Error"] = f"free, {fit.freedom:.1f} effective parameters"
        else:
            errors = "inverse Hessian" if fit.influence.rows is None else "Hessian sandwich"
        details["Log-likelihood"] = f"{-float(fit.objective) * sample.sampling.nobs:.3f}"
        usual = next(iter(self.laws)) if model.is_free else self.method
        return {
            "converged": converged,
            "objective": float(fit.objective),
            "_sample": sample,
            "_inference": Inference.of(sample.sampling, found, errors),
            "_response": LatentResponse(Quantity("index", model), found.values),
            "_details": details,
            "_usual": replace(self.for_refits(None), method=usual),
        }
