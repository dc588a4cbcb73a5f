"""Searches from several starts, one at a time, since in a batch all would wait for the slowest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsemi._arrays import Values, assigned, member, namespace, repeat
from jaxsemi._inference.algebra import is_apart
from jaxsemi._solve.driver import Point, Solution, Status, best_first


class Starts(NamedTuple):
    """The first `count` rows of `coords`, whose shape does not depend on the data."""

    coords: Values
    count: Values


class Ends(NamedTuple):
    """Where searches ended, best first. Those past `count` were not tried."""

    points: Point
    count: Values

    @property
    def best(self) -> Point:
        return member(self.points, 0)

    @property
    def tried(self) -> Values:
        return np.arange(len(self.points.coords)) < self.count

    def distinct(self, distance: Values) -> Starts:
        """Those that are not within `distance` of a better one."""
        coords = self.points.coords
        kept = self.tried & is_apart(coords, distance)
        return Starts(coords[namespace(kept).argsort(~kept, stable=True)], kept.sum())


def in_turn(
    solve: Callable[[Values, Values], Point], starts: Values, goes_on: Callable[[Ends], Values]
) -> Ends:
    """`solve(start, its position)` for the first of `starts`, and for more while `goes_on`."""
    zeros, counts = np.zeros(len(starts)), np.zeros(len(starts), np.int32)
    untried = Point(Solution(starts, zeros, zeros, counts, counts + Status.NOT_FINITE), zeros)

    def step(state: tuple[Ends, Values]) -> tuple[Ends, Values]:
        points, count = state[0]
        found = solve(starts[count], count)
        points = jax.tree.map(lambda leaf, own: assigned(leaf, count, own), points, found)
        order = best_first(points.solution)
        ends = Ends(member(points, order), count + 1)
        return ends, (ends.count < len(starts)) & goes_on(ends)

    return repeat(lambda state: state[1], step, (Ends(untried, np.int32(0)), np.True_))[0]
