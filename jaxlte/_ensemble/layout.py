"""How paths are cut into batches, and where the batches run."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._core.compiler import cpu_cores, is_tuned_for
from .._core.tracing import on_device, working_dtype
from .hosts import from_first_host
from .loop import BatchJob, Index

Devices = Sequence[Any] | int | None

# A CPU batch's few working arrays should stay in the core's own cache.
_CPU_STATE_BYTES = 2**17
_CPU_OUTPUT_BYTES = 2**27
# An accelerator needs millions of lanes to hide its kernel launches.
_ACCELERATOR_LANES = 2**23
_ASSUMED_DEVICE_BYTES = 2**32
_WORKING_ARRAYS = 16
_VECTOR = 16
_LARGE_FIELD = 2**14
_SMALL_BYTES = 2**18
# Values times stages that take a few milliseconds.
_FREE_PADDING = 2**23


def resolve_devices(devices: Devices) -> tuple[Any, ...]:
    if devices is None:
        default = jax.config.values["jax_default_device"]
        return (default,) if isinstance(default, jax.Device) else tuple(jax.devices())
    if isinstance(devices, int):
        available = jax.devices()
        if not 1 <= devices <= len(available):
            raise ValueError(
                f"devices is {devices}, but JAX sees {len(available)}; ask for 1 to that many."
            )
        return tuple(available[:devices])
    chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else (devices,)
    are_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not (chosen and are_devices and len(set(chosen)) == len(chosen)):
        raise ValueError(
            f"devices must be a count or a list of distinct JAX devices, got {devices!r:.80}; "
            "take them from jax.devices()."
        )
    return chosen


def _memory_of(device: Any) -> int:
    try:
        return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
    except jax.errors.JaxRuntimeError:  # a device that can only be compiled for
        return _ASSUMED_DEVICE_BYTES


def _output_room(device: Any) -> float:
    return math.inf if device.platform == "cpu" else _memory_of(device) / 4


def preferred_batch(device: Any, nodes: int, values_per_path: int, is_short: bool = False) -> int:
    """A run of a few steps gets larger CPU batches, or the host's work on each would dominate."""
    itemsize = working_dtype().itemsize
    if device.platform == "cpu":
        state = _CPU_STATE_BYTES * (4 if is_short else 1)
        wanted, budget = max(state // (itemsize * nodes), _VECTOR), _CPU_OUTPUT_BYTES
    else:
        memory = _memory_of(device)
        wanted, budget = _ACCELERATOR_LANES // nodes, memory // 4
    return max(min(wanted, budget // (itemsize * (_WORKING_ARRAYS * nodes + values_per_path))), 1)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A round runs one batch on each device."""

    devices: tuple[Any, ...]
    is_sharded: bool
    splits_kernels: bool = False  # see `compiler_options`

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def local_device(self) -> Any:
        return next(d for d in self.devices if d.process_index == jax.process_index())

    @property
    def width(self) -> int:
        return len(self.devices) if self.is_sharded else 1

    @property
    def spans_hosts(self) -> bool:
        return self.is_sharded and len({device.process_index for device in self.devices}) > 1

    @property
    def takes_kernel_and_graphs(self) -> bool:
        """Whether it takes LTE's kernel and our CUDA graphs. Neither was run on several cards."""
        return is_tuned_for(self.devices[0]) and not self.is_sharded

    @property
    def threads(self) -> int:
        """Rounds in flight: one CPU batch cannot keep several cores busy."""
        return cpu_cores() if self.platform == "cpu" and not self.is_sharded else 1

    @property
    def replicated(self) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("paths",)), PartitionSpec())

    def batch_size(
        self, samples: int, asked: int | None, shape: tuple[int, ...], stages: float, **sizes: Any
    ) -> int:
        """Paths for each device in a round. `sizes` are the arguments of `preferred_batch`.

        `stages` is inf for a caller to whom another number of paths means another program anyway.
        """
        if asked is not None:
            return math.ceil(min(asked, samples) / self.width)
        preferred = preferred_batch(self.local_device, math.prod(shape), **sizes)
        if self.spans_hosts:
            preferred = int(from_first_host(np.int32(preferred)))
        rounds = math.ceil(samples / (preferred * self.width))
        if rounds > 1:
            rounds = math.ceil(rounds / self.threads) * self.threads
        size = math.ceil(samples / (rounds * self.width))
        if self.platform == "cpu" and stages < math.inf and samples > _VECTOR:
            # Where padding costs little, another number of paths needs no other program.
            usual, work = max(preferred // 64 * _VECTOR, _VECTOR), math.prod(shape) * stages
            if usual <= preferred and usual * work <= _FREE_PADDING and samples <= 16 * usual:
                size = usual
            elif rounds >= 8 * self.threads:
                size = preferred
        # A large field fills the vector lanes by itself, but only if it is alone in its batch.
        is_large = (
            math.prod(shape) >= (_LARGE_FIELD if size >= _VECTOR else 1024)
            and len(shape) + (size < _VECTOR) > 1
        )
        if self.platform == "cpu" and is_large and shape[-1] >= 4 * _VECTOR:
            return 1
        return size if size <= _VECTOR // 2 else math.ceil(size / _VECTOR) * _VECTOR

    def batches_at_once(self, count: int, lanes: int, values: int) -> int:
        """How many of `count` small batches a device runs together. Each keeps so many `values`."""
        most = preferred_batch(self.local_device, lanes, values)
        if self.platform == "cpu":
            most = min(most, max(_CPU_STATE_BYTES // (working_dtype().itemsize * lanes), 1))
        if self.spans_hosts:
            most = int(from_first_host(np.int32(most)))
        side_by_side = self.width * self.threads
        return math.ceil(count / (math.ceil(count / (most * side_by_side)) * side_by_side))

    def on_each(self, batch: Callable[..., PyTree], *arguments: Any) -> PyTree:
        """`batch(device's number, *arguments)` on each device, stacked on a new first axis."""
        if not self.is_sharded:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], batch(0, *arguments))

        def on_device(*arguments: Any) -> PyTree:
            return _gathered(batch(jax.lax.axis_index("paths"), *arguments))

        mesh, whole = self.replicated.mesh, PartitionSpec()
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return sharded(*arguments)

    def run_round(
        self, batch: Callable[..., PyTree], job: BatchJob, first: Index, *rest: Any
    ) -> PyTree:
        """`batch(job, first, *rest)` for consecutive batches."""

        def shifted(device: Index, job: BatchJob, first: Index, *rest: Any) -> PyTree:
            return batch(job, first + device * job.batch_size, *rest)

        return self.on_each(shifted, job, first, *rest)

    @property
    def placement(self) -> dict[str, Any]:
        """The options for a `jit` that takes what `place` returns."""
        return {} if self.is_sharded else {"in_shardings": on_device(self.devices[0])}

    def place(self, tree: PyTree) -> PyTree:
        def put(leaf: Any) -> Any:
            # `jit` moves a small array many times faster than `device_put` does.
            is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _SMALL_BYTES
            return leaf if is_small else jax.device_put(leaf, self.devices[0])

        def replicate(leaf: Any) -> jax.Array:
            array = np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, self.replicated, lambda _: array)

        return jax.tree.map(replicate if self.is_sharded else put, tree)

    def deliver(self, results: PyTree) -> PyTree:
        """As arrays on the run's first device. One that would crowd it stays on the host."""

        def put(values: Any) -> Any:
            if values.nbytes <= _output_room(self.local_device):
                # Not bound to the device, so that it still combines with arrays from another.
                with jax.default_device(self.local_device):
                    return jax.device_put(values)
            return jax.device_put(values, cpus[0]) if (cpus := local_cpus()) else values

        return jax.tree.map(put, results)


def _gathered(tree: PyTree) -> PyTree:
    """Every device's `tree`, in one message.

    Processes may start independent collectives in different orders, and then wait for ever.
    """
    leaves, structure = jax.tree.flatten(tree)
    wide = [x.astype(jnp.uint32) if x.dtype == bool else x for x in leaves]
    words = [jax.lax.bitcast_convert_type(x, jnp.uint32) for x in wide]
    message = jax.lax.all_gather(jnp.concatenate([x.ravel() for x in words]), "paths")
    parts = jnp.split(message, np.cumsum([x.size for x in words])[:-1], axis=1)
    restored = (
        jax.lax.bitcast_convert_type(part.reshape(-1, *sent.shape), x.dtype).astype(leaf.dtype)
        for part, sent, x, leaf in zip(parts, words, wide, leaves, strict=True)
    )
    return jax.tree.unflatten(structure, restored)


def local_cpus() -> list[Any]:
    """There are none if JAX was told to use an accelerator alone."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []
