"""Control flow that stays control flow under vmap."""

from collections.abc import Sequence

from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def any_in_batch(condition: Array) -> Array:
    """`condition`; under vmap, one answer for the whole batch: whether it holds anywhere.

    A batched condition would make `cond` run both branches, and `while_loop` copy its
    whole state at every turn.
    """
    return condition


@any_in_batch.def_vmap
def _rule(_size: int, _batched: Sequence[bool], condition: Array) -> tuple[Array, bool]:
    return any_in_batch(condition.any(axis=0)), False
