"""Code that is written once, and runs on known values or under `jit`, `vmap` and `grad`.

On known values it uses NumPy and Python's own control flow, so that a call compiles only the
programs that it reaches. Under a transformation it uses `jax.numpy` and `jax.lax`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

T = TypeVar("T")
Values: TypeAlias = Any
"""A NumPy array or number, or what stands for one under a transformation."""
_ON_HOST = (np.ndarray, np.generic, float, int)


def is_traced(*trees: Any) -> bool:
    for tree in trees:
        if not isinstance(tree, _ON_HOST):  # as most are, and flattening is slow
            return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return False


def namespace(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def rounding(values: Values) -> float:
    return float(np.finfo(values.dtype).eps)


def constant(tree: T) -> T:
    """With no derivative."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


class cached_if_known(cached_property[T]):
    """A traced value is not kept, as it may belong to the inside of a loop."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        value = super().__get__(instance, owner)
        if is_traced(value):
            del vars(instance)[self.attrname]
        return value


def select(condition: Values, if_true: T, if_false: T) -> T:
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def assigned(array: Values, place: Any, value: Values) -> Values:
    """A copy with `value` at `place`."""
    if is_traced(array, place, value):
        array = jnp.asarray(array)
        return array.at[place].set(jnp.asarray(value).astype(array.dtype))
    array = array.copy()
    array[place] = value
    return array


def _typed_as(model: T, tree: Any) -> T:
    return jax.tree.map(lambda old, new: jnp.asarray(new).astype(old.dtype), model, tree)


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


def when(condition: Values, compute: Callable[[], T], otherwise: T) -> T:
    """`compute() if condition else otherwise`. Under vmap it is skipped if no member needs it."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    usual = jax.tree.map(jnp.asarray, otherwise)
    return jax.lax.cond(
        any_in_batch(condition),
        lambda: select(condition, _typed_as(usual, compute()), usual),
        lambda: usual,
    )


def either(condition: Values, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(condition):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def repeat(running: Callable[[T], Values], step: Callable[[T], T], state: T) -> T:
    """A while loop, which is traced if any of its first `state` is.

    Its result has no derivative in anything that it reads. `implicit` gives a solution one.
    """
    if not is_traced(state):
        while running(state):
            state = step(state)
        return state
    first = jax.tree.map(jnp.asarray, state)
    loop, read = jax.closure_convert(
        lambda: jax.lax.while_loop(running, lambda now: _typed_as(first, step(now)), first)
    )
    return loop(*constant(read))


def each(function: Callable[[Values], T], rows: Values) -> T:
    """`function` of each row in turn, stacked."""
    if is_traced(rows):
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda *leaves: np.array(leaves), *map(function, rows))


def member(batch: T, position: Values) -> T:
    return jax.tree.map(lambda leaf: leaf[position], batch)


def retried(attempt: Callable[[Values], tuple[T, Values]], first: Values) -> T:
    """`attempt(first)`, which gives a result and whether it will do; if not, `attempt(True)`.

    The attempt is traced if `first` is, and is then compiled only once.
    """
    if not is_traced(first):
        found, will_do = attempt(first)
        return found if will_do or first else attempt(np.True_)[0]
    once = jax.jit(attempt)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), once.eval_shape(first)[0])

    def step(state: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        found, will_do = once(state[1])
        return found, jnp.array(True), ~(will_do | state[1])

    return repeat(lambda state: state[2], step, (blank, first, jnp.array(True)))[0]


@jax.custom_jvp
def with_derivative_of(value: T, same: T) -> T:
    """`value`, differentiated as `same` is. Unless it is differentiated, `same` is never run."""
    return value


@with_derivative_of.defjvp
def _borrowed(primals: tuple[T, T], tangents: tuple[T, T]) -> tuple[T, T]:
    return with_derivative_of(*primals), tangents[1]


def sort(values: Values) -> Values:
    """Along the last axis. XLA sorts integers four times as fast, so floats go by their bits."""
    if not is_traced(values):
        return np.sort(values)
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")

    def in_order(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    keys = jax.lax.sort(in_order(constant(values).view(integer)), is_stable=False)
    return with_derivative_of(in_order(keys).view(values.dtype), jnp.sort(values))
