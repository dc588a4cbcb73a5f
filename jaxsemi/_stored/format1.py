"""From the objects of format 1, as b6c9b3d pickled them, to today's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsemi._data.sample import Sample
from jaxsemi._data.table import frame_of
from jaxsemi._inference.counts import Counts
from jaxsemi._inference.estimate import Estimate, Influence, Refits, TransformedRefits
from jaxsemi._inference.inference import Inference
from jaxsemi._inference.response import ParametricResponse
from jaxsemi._inference.sampling import Sampling
from jaxsemi._models.iterative.local import LocalRows
from jaxsemi._models.iterative.problem import IterativeProblem
from jaxsemi._models.iterative.procedure import IterativeRefits
from jaxsemi._models.panel.distribution import Distribution
from jaxsemi._models.panel.result import RandomEffectsProbit
from jaxsemi._models.score.cube_root import CubeRoot
from jaxsemi._models.valuation.coefficients import InBidUnits
from jaxsemi._models.valuation.semiparametric import Semiparametric
from jaxsemi._models.valuation.turnbull import TurnbullOptions
from jaxsemi._stored.encoders import upgraded
from jaxsemi._stored.format1_sampling import clustered
from jaxsemi._stored.plain_state import built
from jaxsemi._stored.records import FORMERLY, class_of
from jaxsemi.pure._known_link import ParametricRefits
from jaxsemi.pure._panel.parameters import PanelRefits
from jaxsemi.pure._panel.people import People
from jaxsemi.pure._score.first_stage import FirstStage, GroupRegression
from jaxsemi.pure._score.problem import ScoreProblem
from jaxsemi.pure._score.smooth_fit import SmoothFit
from jaxsemi.pure._single_index.problem import IndexProblem
from jaxsemi.pure._single_index.refits import IndexRefits


class Old:
    """An object of a class that is gone, with its fields."""

    home: str

    def become(self, new: Any) -> None:
        """Pickle has made this very object already, and will hand it to the user."""
        vars(self).clear()
        vars(self).update(vars(new))
        self.__class__ = type(new)


def _upgrade_sample(sample: Sample) -> None:
    """In place, since laws and links hold the same object."""
    old = vars(sample)
    if "sampling" in old:
        return
    sampling = Sampling(
        old.pop("weights"), Counts(len(sample.y)), old.pop("nobs"), old.pop("weighted")
    )
    clusters = old.pop("clusters")
    old["sampling"] = clustered(sampling, clusters if "cluster" in sample.extras else None)
    old["encoder"], old["frame"] = upgraded(sample.encoder, sample.frame, sample.x)


def _index_refits(old: Any, sampling: Sampling) -> IndexRefits:
    task = dict(vars(old.task))
    likelihood = task.pop("criterion").name == "Klein-Spady"
    # Refits must be of the stored estimator, whose leave-one-out fit knew no clusters.
    problem = IndexProblem(likelihood=likelihood, sampling=replace(sampling, clusters=None), **task)
    return IndexRefits(problem, old.point, old.sign, old.scale, old.variance, old.metric)


def _first_stage(old: Any) -> FirstStage:
    without, chosen = (GroupRegression(**vars(g), counts=Counts(len(g.x))) for g in old.groups)
    return FirstStage((without, chosen), old.covariates, old.fixed)


def _score_problem(old: Any, sampling: Sampling) -> ScoreProblem:
    fields = dict(vars(old))
    stage = fields.pop("regenerate")
    return ScoreProblem(**fields, sampling=sampling, first_stage=stage and _first_stage(stage))


def _smooth_fit(old: Any, sampling: Sampling) -> SmoothFit:
    return SmoothFit(**{**vars(old), "problem": _score_problem(old.problem, sampling)})


def _cube_root(old: Any, sampling: Sampling) -> CubeRoot:
    pilot, fitted = old.cube_root.pilot, vars(old.cube_root.pilot).get("fit")
    problem = _score_problem(pilot.problem, sampling)
    smooth = fitted and _smooth_fit(fitted, sampling)
    return CubeRoot(problem, pilot.seed, old.cube_root.maximum, pilot=smooth)


def _sampling_of_people(old: Any, sampling: Sampling) -> Sampling:
    people = Sampling(old.weights, Counts(len(old.ids)), len(old.ids), sampling.weighted)
    return clustered(people, old.clusters)


def _panel_refits(old: Any, sampling: Sampling) -> TransformedRefits:
    them = old.people
    people = People(them.ids, them.person, sampling, them.z, them.y, np.ones(len(them.y)))
    refits = PanelRefits(people, old.resolution, old.shape, old.coords, old.information)
    return TransformedRefits(refits, old.units)


def _iterative_refits(old: Any, sampling: Sampling) -> IterativeRefits:
    task = old.task
    rows = LocalRows(**task.rows._asdict(), per_copy=np.ones(len(task.rows.y)))
    problem = IterativeProblem(task.variant, task.layout, rows, task.settings, sampling.nobs)
    return IterativeRefits(problem, old.solved)


def _in_bid_units(old: Any, sampling: Sampling) -> Refits:
    inner = _refits(old.refits, sampling)
    return TransformedRefits(inner, InBidUnits(constant=False)) if old.linear else inner


_REFITS: dict[str, Callable[[Any, Sampling], Refits]] = {
    "parametric._Refits": lambda o, _: ParametricRefits(
        o.link, o.design.z, o.design.basis, o.y, o.weights, o.coords
    ),
    "single_index.refits.Refits": _index_refits,
    "score.fit._SmoothRefits": lambda old, sampling: _smooth_fit(old.smooth, sampling),
    "score.fit._CubeRootRefits": _cube_root,
    "panel.report.Refits": _panel_refits,
    "iterative.fit.Refits": _iterative_refits,
    "threshold.coefficients._InBidUnits": _in_bid_units,
    "threshold.families._ParametricRefits": lambda old, sampling: TransformedRefits(
        _refits(old.inner, sampling), InBidUnits(constant=True)
    ),
}


def _refits(old: Any, sampling: Sampling) -> Any:
    if isinstance(old, Semiparametric):
        inner = _refits(old.coefficients.refits, sampling)
        return replace(old, coefficients=old.coefficients._replace(refits=inner))
    if not isinstance(old, Old):
        return old
    return _REFITS[f"{old.home.removeprefix('_estimators.')}.{type(old).__name__}"](old, sampling)


class OldResult(Old):
    """Its numbers stay as they were stored, with their normal intervals."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        name, sample, refits = type(self).__name__, state["_sample"], state.pop("_refits")
        _upgrade_sample(sample)
        sampling, influence = sample.sampling, state.pop("_influence", None)
        owners = None
        if hasattr(refits, "people"):
            name = name if name == "PanelResult" else "PeopleResult"
            sampling, owners = _sampling_of_people(refits.people, sampling), refits.people.person
        found = Estimate(
            names=state.pop("_names"),
            values=state.pop("_estimate"),
            influence=influence and Influence(*influence),
            refits=_refits(refits, sampling),
            pivot=state.pop("_pivot"),
        )
        state["_inference"] = Inference(sampling, found, state.pop("_uncertainty"), owners)
        state.pop("_baseline", None)
        if name == "PeopleResult":
            state["_response"] = ParametricResponse(RandomEffectsProbit(), found.values)
        if state.get("_cell"):
            state["_cell"] = TurnbullOptions(bid=state["_bid"])
        if state.pop("_outcomes", None):
            stage = state["_first_stage"] = _first_stage(state["_first_stage"])
            rows = frame_of({c.name: c for c in sample.extras.values()}, sample.frame.index)
            state["_first_encoder"] = upgraded(state["_first_encoder"], rows, stage.covariates)[0]
        self.become(class_of(FORMERLY[name])(**state))


class OldRecord(Old):
    """One that a later format changed."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "sample" in state:
            _upgrade_sample(state["sample"])
        self.become(built(type(self).__name__, state))


class OldDistribution(Old):
    def __setstate__(self, state: dict[str, Any]) -> None:
        unknown, found = Sampling(np.empty(0), Counts(0), 0), Estimate([], state["_params"])
        inference = Inference(unknown, found, state["_uncertainty"])
        self.become(Distribution(state["_model"], state["_which"], inference))
