"""Where rows live and in what precision, for the length of one call.

Host code reaches the rows of other processes only through `total` and `gather`, which do
nothing in a single process. Under a transformation, rows stay where and as long as they are.
"""

import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import DTypeLike

from jaxsemi._arrays import Values, is_traced, namespace
from jaxsemi._errors import DataError
from jaxsemi._types import Device
from jaxsemi._widening import Idle, spare

T = TypeVar("T")
_MOST_WIDENED_ROWS = _MOST_HOST_ROWS = 2**16


class DeviceCopies:
    """Which arrays of rows are on the device already, for as long as each exists."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, jax.Array, str | None]] = {}

    def takes(self, count: int) -> bool:
        return count > _MOST_HOST_ROWS

    def keep(self, rows: np.ndarray, placed: jax.Array, padding: str | None) -> jax.Array:
        rows.flags.writeable = False  # or the copy could go stale
        known, key = self._known, id(rows)
        known[key] = weakref.ref(rows, lambda _: known.pop(key, None)), placed, padding
        return placed

    def of(self, rows: np.ndarray, count: int, padding: str | None = None) -> jax.Array:
        """With that `padding`, if it matters."""
        _, placed, has = self._known.get(id(rows), (None, None, None))
        if placed is not None and padding in (None, has):
            return placed
        padded = pad(rows, bucket(count), padding or "constant", rows.shape.index(count))
        return self.keep(rows, jax.device_put(padded), padding or "constant")

    def pads_with_zeros(self, rows: Any) -> bool:
        return self._known.get(id(rows), (None,))[-1] == "constant"

    def fetched(self, placed: jax.Array, count: int, padding: str | None = "constant") -> Any:
        if bucket(count) not in placed.shape:
            return np.array(placed)[()]
        rows = np.asarray(placed)[
            (slice(None),) * placed.shape.index(bucket(count)) + (slice(count),)
        ]
        self.keep(rows, placed, padding)
        return rows

    def close(self) -> None:
        self._known.clear()


@dataclass(frozen=True)
class _Placement:
    dtype: Any = np.float64
    mesh: Mesh | None = None
    many_hosts: bool = False
    copies: DeviceCopies | None = None  # within `keeping_rows`


_DEFAULT = _Placement()
_current: ContextVar[_Placement] = ContextVar("placement", default=_DEFAULT)


@contextmanager
def _using(placement: _Placement) -> Iterator[None]:
    token = _current.set(placement)
    try:
        yield
    finally:
        _current.reset(token)


def _find_device(name: str) -> Any:
    try:
        return jax.local_devices(backend=name)[0]
    except RuntimeError as error:
        raise DataError(
            f"device={name!r} is not available. Use device='cpu', or for an NVIDIA GPU "
            "install jaxsemi's 'cuda' extra."
        ) from error


@contextmanager
def placed(dtype: DTypeLike, device: Device) -> Iterator[None]:
    """Solve in `dtype` on `device`: a platform's name, a device, or a mesh to shard rows over."""
    name = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", "float64"):
        raise DataError(f"dtype={dtype!r} is not known. Use 'float64' or 'float32'.")
    mesh = None
    if isinstance(device, Mesh):
        devices = sorted(device.devices.flat, key=lambda d: (d.process_index, d.id))
        mesh = Mesh(np.array(devices), ("rows",))
        device = mesh.local_devices[0]
    elif isinstance(device, str):
        device = _find_device(device)
    elif device is not None and not isinstance(device, jax.Device):
        raise DataError(f"device={device!r} must be 'cpu', 'gpu', a jax.Device or a Mesh.")
    many_hosts = mesh is not None and len(mesh.local_devices) < mesh.size
    with (
        _using(_Placement(np.dtype(name).type, mesh, many_hosts)),
        nullcontext() if device is None else jax.default_device(device),
        # A GPU would otherwise multiply float32 matrices at a third of their precision.
        jax.default_matmul_precision("highest") if name == "float32" else nullcontext(),
    ):
        yield


@contextmanager
def on_one_device(dtype: DTypeLike, device: Device) -> Iterator[None]:
    """`placed`, for a model that sorts or compares rows, and so needs them whole and exact."""
    with placed(dtype, device):
        if single_precision() or isinstance(device, Mesh):
            raise DataError(
                "This estimator runs in float64 on one device. Leave out dtype=, and give device= "
                "no mesh."
            )
        yield


@contextmanager
def in_one_process(dtype: DTypeLike, device: Device) -> Iterator[None]:
    """`placed`, for a model whose checks and tests need all the rows on the host."""
    with placed(dtype, device):
        if many_hosts():
            raise DataError(
                "This estimator needs all its rows in one process. Give device= a mesh of that "
                "process's own devices."
            )
        yield


@contextmanager
def keeping_rows(count: int) -> Iterator[None]:
    """If the rows are many, and in float64 on one device, each array of them goes there once."""
    current = _current.get()
    if count <= _MOST_HOST_ROWS or current.copies or current.mesh is not None or single_precision():
        yield
        return
    with closing(DeviceCopies()) as copies, _using(replace(current, copies=copies)):
        yield


@contextmanager
def unsharded(applies: bool = True) -> Iterator[None]:
    """For work on a small sample that every process holds whole."""
    current = _current.get()
    with _using(replace(current, mesh=None, many_hosts=False) if applies else current):
        yield


@contextmanager
def full_precision() -> Iterator[None]:
    with _using(replace(_current.get(), dtype=np.float64)):
        yield


def single_precision() -> bool:
    return _current.get().dtype is np.float32


def device_copies() -> DeviceCopies | None:
    return _current.get().copies


def many_hosts() -> bool:
    return _current.get().many_hosts


def each_host(value: Any) -> Values:
    """`value` from every process, stacked in their order."""
    if not many_hosts():
        return namespace(value).asarray(value)[None]
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.asarray(value)))


def total(value: Any) -> Any:
    if isinstance(value, jax.core.Tracer):
        return value
    return each_host(value).sum(axis=0) if many_hosts() else np.asarray(value)[()]


def gather(rows: np.ndarray) -> np.ndarray:
    """A few rows from every process, joined in their order."""
    if not many_hosts():
        return rows
    counts = each_host(len(rows))
    blocks = each_host(pad(rows, max(1, counts.max())))
    return np.concatenate([block[:count] for block, count in zip(blocks, counts, strict=True)])


@lru_cache(maxsize=8)
def _fixed_choice(count: int, size: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, size, replace=False))


def own_rows(count: int, at_most: int) -> np.ndarray | slice:
    """This process's share of a fixed random choice among the rows of all processes."""
    counts = each_host(count)
    if counts.sum() <= at_most:
        return slice(None)
    before = counts[: jax.process_index() if many_hosts() else 0].sum()
    chosen = _fixed_choice(int(counts.sum()), at_most) - before
    return chosen[(chosen >= 0) & (chosen < count)]


def bucket(count: int, smallest: int = 256) -> int:
    """A padded length shared by nearby counts, so that they share compiled programs."""
    power = max(smallest, 1 << max(int(count) - 1, 0).bit_length())
    # The more rows, the more their padding costs beside compiling.
    step = power if power <= 1024 else power // (4 if power <= 2**16 else 16)
    return max(1, -(-count // step)) * step


def is_widened(rows: Values) -> bool:
    """On many rows, idle columns would cost more than compiling does."""
    return len(rows) <= _MOST_WIDENED_ROWS and not (many_hosts() or is_traced(rows))


def column_bucket(columns: int, rows: Values) -> int:
    """A padded width, so that another regressor seldom compiles anything."""
    return columns + spare(columns) if is_widened(rows) else columns


def idle_after(columns: int, rows: Values) -> Idle:
    return Idle.at((columns, column_bucket(columns, rows) - columns))


def widen(values: Any, width: int) -> Values:
    """With zeros after the last axis, and in the precision of the solve."""
    return cast(pad(namespace(values).asarray(values), width, axis=-1))


def pad(rows: np.ndarray, length: int, mode: Any = "constant", axis: int = 0) -> np.ndarray:
    """With zeros or, in mode "edge", copies of the last row. np.pad takes ten times as long."""
    if (missing := length - rows.shape[axis]) == 0:
        return rows
    shape = list(rows.shape)
    shape[axis] = missing
    filler = rows.take([-1], axis) if mode == "edge" else np.zeros((), rows.dtype)
    xp = namespace(rows)
    return xp.concatenate([rows, xp.broadcast_to(filler, shape)], axis)


def cast(value: Any) -> Values:
    if isinstance(value, jax.core.Tracer):
        return value.astype(jax.dtypes.canonicalize_dtype(_current.get().dtype))
    return np.asarray(value, _current.get().dtype)


def in_full(values: Values) -> Values:
    """A program's result in float64, or under a transformation in the widest type allowed."""
    return namespace(values).asarray(values, float)


def block_count() -> int:
    """How many of this process's devices share the rows."""
    mesh = _current.get().mesh
    return 1 if mesh is None else len(mesh.local_devices)


def put_blocks(blocks: np.ndarray) -> jax.Array:
    """Place an array, splitting its first axis over the devices."""
    mesh, blocks = _current.get().mesh, blocks if blocks.dtype.kind == "i" else cast(blocks)
    if mesh is None:
        return jax.device_put(blocks)
    return jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("rows")), blocks
    )


def put_rows(rows: np.ndarray, mode: Any = "constant", smallest: int = 256) -> jax.Array:
    """Rows padded to their bucket and placed. Padding weighs nothing, as weights pad with 0."""
    if is_traced(rows):
        return cast(rows)
    if (copies := device_copies()) and copies.takes(len(rows)) and rows.dtype == np.float64:
        return copies.of(rows, len(rows), mode)
    length = bucket(int(each_host(len(rows)).max()), smallest)
    return put_blocks(pad(rows, length + -length % block_count(), mode))


def fetch_rows(rows: jax.Array, count: int) -> Values:
    """This process's rows of a result, without the padding."""
    copies = None if is_traced(rows) else device_copies()
    if copies and copies.takes(count) and len(rows) == bucket(count):
        return copies.fetched(rows, count, None)
    if not many_hosts():
        return in_full(rows)[:count]
    if not rows.size:  # JAX 0.8 cannot shard an array with no columns
        return np.empty((count, *rows.shape[1:]))
    sharding = NamedSharding(_current.get().mesh, PartitionSpec("rows"))  # type: ignore[arg-type]
    shards = jax.jit(lambda a: a, out_shardings=sharding)(rows).addressable_shards
    ordered = sorted(shards, key=lambda shard: shard.index[0].start)
    return np.concatenate([np.asarray(shard.data, np.float64) for shard in ordered])[:count]


def fetch(tree: T) -> T:
    """Small results as NumPy arrays. Waiting this way lets Ctrl-C through."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, jax.block_until_ready(tree))
