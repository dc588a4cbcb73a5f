"""The logit likelihood of a person's answers, given how many are ones (Chamberlain, 1980).

Adding a constant to a person's indices leaves it unchanged, so it is the chance of the answers
over the chance of their sum, under any such constant. The second chance is a Fourier coefficient
of the sum's characteristic function. Once the constant makes the sum typical, 16 frequencies give
it to about 1e-12, however long the history. The usual recursion costs the square of that length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsemi._errors import DataError
from jaxsemi.objectives._arguments import as_floats, in_callers_precision, like_index

MOST_FREQUENCIES = 16  # half as many as a person has answers are exact
_TYPICAL = 0.75  # how far the sum's mean may lie from the sum
_MOST_HALVINGS, _LONGEST_RUN = 64, 8


class Runs(NamedTuple):
    """A person's answers stand in columns of a few, within which products replace logarithms."""

    y: Any  # (answers in a run, runs)
    given: Any  # likewise; zero in an empty place
    person: Any  # of each run
    counts: Any  # how often each run's answers were given


def run_length(frequencies: int) -> int:
    return min(2 * frequencies + 1, _LONGEST_RUN)


def _sums(values: Array, runs: Runs, people: int) -> Array:
    return jax.ops.segment_sum(runs.counts * (runs.given * values).sum(0), runs.person, people)


def _centring(index: Array, runs: Runs, people: int) -> Array:
    """Each person's constant, by bisection."""
    ones, length = _sums(runs.y, runs, people), _sums(jnp.ones_like(index), runs, people)
    odds = jnp.log((ones + 0.1) / (length - ones + 0.1))

    def highest(values: Array) -> Array:
        own = jnp.where(runs.given > 0, values, -jnp.inf).max(0)
        return jnp.where(length > 0, jax.ops.segment_max(own, runs.person, people), 0)

    def halve(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        low, high, turns = state
        middle = (low + high) / 2
        excess = _sums(jax.nn.sigmoid(index + middle[runs.person]), runs, people) - ones
        high = jnp.where(excess < -_TYPICAL, high, middle)
        return jnp.where(excess > _TYPICAL, low, middle), high, turns + 1

    def running(state: tuple[Array, Array, int]) -> Array:
        return (state[0] < state[1]).any() & (state[2] < _MOST_HALVINGS)

    return jax.lax.while_loop(running, halve, (odds - highest(index), odds + highest(-index), 0))[1]


@jax.custom_jvp
def _log_characteristic(chance: Array, fall: Array, sine: Array) -> tuple[Array, Array]:
    """Of each run's sum, in real and imaginary parts. At an angle, `fall` is 1 less its cosine."""
    chance = chance[:, None]
    product = jax.lax.complex(1 - chance * fall, chance * sine).prod(axis=0)
    return jnp.log(product.real**2 + product.imag**2) / 2, jnp.angle(product)


@_log_characteristic.defjvp
def _by_factor(at: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    """The angles are constants. Autodiff of the product would be many times as slow."""
    chance, (fall, sine) = at[0][:, None], at[1:]
    moves = changes[0][:, None] / (1 - 2 * chance * (1 - chance) * fall)
    return _log_characteristic(*at), (fall * ((2 * chance - 1) * moves).sum(0), sine * moves.sum(0))


def person_losses(index: Array, runs: Runs, people: int, frequencies: int) -> Array:
    """Minus each person's conditional log-likelihood."""
    index = index + _centring(jax.lax.stop_gradient(index), runs, people)[runs.person]
    chance = runs.given * jax.nn.sigmoid(index)
    period, own = jnp.full(1, 2 * frequencies + 1, index.dtype), slice(None)
    if frequencies == MOST_FREQUENCIES:
        # Sums that differ by the period cannot be told apart, so it spans eight deviations.
        variance = jax.lax.stop_gradient(_sums(chance * (1 - chance), runs, people))
        period, own = jnp.maximum(period, 2 * jnp.ceil(4 * variance**0.5 + 2) + 1), runs.person
    angles = 2 * np.pi * jnp.arange(1, frequencies + 1, dtype=index.dtype) / period[:, None]
    # Without the barrier, the compiler would take the sines again for every answer.
    waves = jax.lax.optimization_barrier((1 - jnp.cos(angles), jnp.sin(angles)))
    logs = _log_characteristic(chance, *(wave[own].T for wave in waves))
    size, turn = (jax.ops.segment_sum((runs.counts * a).T, runs.person, people) for a in logs)
    terms = jnp.exp(size) * jnp.cos(turn - angles * _sums(runs.y, runs, people)[:, None])
    of_answers = _sums(jax.nn.log_sigmoid((2 * runs.y - 1) * index), runs, people)
    return jnp.log((1 + 2 * terms.sum(axis=1)) / period) - of_answers


_jitted = jax.jit(person_losses, static_argnums=(2, 3))


@in_callers_precision
def conditional_logit(index: ArrayLike, y: ArrayLike, *, weights: ArrayLike | None = None) -> Array:
    """Minus the mean over people of the log-likelihood of their answers, given their sum.

    `index` and `y` have shape (people, answers), and y is NaN for an answer that was not given.
    `weights` has shape (people,). Reference: Chamberlain (1980).
    """
    values, outcomes = as_floats(index), as_floats(y)
    if values.ndim != 2 or outcomes.shape != values.shape:
        raise DataError(
            f"index has shape {values.shape} and y has shape {outcomes.shape}. Both must be "
            "(people, answers); use jax.vmap for a batch."
        )
    mass, (people, length) = like_index(values[:, 0], "weights", weights), values.shape
    frequencies = min((length + 1) // 2, MOST_FREQUENCIES)
    count, given = run_length(frequencies), ~jnp.isnan(outcomes)

    def in_runs(rows: Array) -> Array:
        rows = jnp.pad(jnp.where(given, rows, 0).astype(mass.dtype), [(0, 0), (0, -length % count)])
        return rows.reshape(-1, count).T

    person = jnp.repeat(jnp.arange(people), -(-length // count))
    runs = Runs(in_runs(outcomes), in_runs(given), person, 1)
    losses = _jitted(in_runs(values), runs, people, frequencies)
    return mass @ losses / mass.sum()
