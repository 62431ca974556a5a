"""Options for XLA. JAX accepts them only on the outermost `jit`."""

import functools
import math
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax

from .cgroups import binding_groups

T = TypeVar("T")

# For each version of cgroups: the files that hold the CPU time allowed, and the period it is for.
_QUOTA_FILES = {1: ("cpu.cfs_quota_us", "cpu.cfs_period_us"), 2: ("cpu.max",)}
_BRIEF_WORK = 2**25


def made_once(make: Callable[..., T]) -> Callable[..., T]:
    """A cache with a lock, or two threads could each make a `jit`, and compile for it."""
    cached, lock = functools.cache(make), threading.Lock()

    @functools.wraps(cached, assigned=(*functools.WRAPPER_ASSIGNMENTS, "cache_clear"))
    def locked(*arguments: Any) -> T:
        with lock:
            return cached(*arguments)

    return locked


def cpu_cores() -> int:
    """A container's quota limits time and not placement, so the affinity does not show it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_quotas()])


def _quotas() -> Iterator[int]:
    for version, folder in binding_groups("cpu"):
        try:
            text = " ".join((folder / name).read_text() for name in _QUOTA_FILES[version])
            quota, period = map(int, text.split())
        except (OSError, ValueError):
            continue  # no such group here, or the quota is "max"
        if quota > 0 and period > 0:  # version 1 writes -1 for none
            yield math.ceil(quota / period)


def compiler_options(platform: str, splits_kernels: bool = True) -> dict[str, Any]:
    """`splits_kernels` lets a CPU kernel use several cores, which is no gain beside other batches.

    A split loop with a remainder is not vectorised along the axis that was split.
    """
    return _cpu_options(splits_kernels, hurried_level()) if platform == "cpu" else {}


def is_tuned_for(device: Any) -> bool:
    """Pallas and CUDA graphs change with each chip and each JAX. They ran on Hopper in 0.11."""
    is_hopper = getattr(device, "compute_capability", None) == "9.0"
    return is_hopper and (0, 11, 2) <= jax.__version_info__ < (0, 12)


def graph_options(has_fixed_length: bool) -> dict[str, Any]:
    """How a time loop goes into CUDA graphs, unless the user has said so in XLA_FLAGS."""
    if re.search("command_buffer|gpu_graph", os.environ.get("XLA_FLAGS", "")):
        return {}
    # By default a step of under five kernels gets no graph.
    options: dict[str, Any] = {"xla_gpu_graph_min_graph_size": 1}
    # A loop inside a graph saves the host's wait in each step, but is slower where there is none.
    kinds = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
    return options if has_fixed_length else options | {"xla_gpu_enable_command_buffer": kinds}


def hurried_level() -> int | None:
    """How much to tune the code, if JAX was told to compile quickly at the price of slower code."""
    if not jax.config.values.get("jax_disable_most_optimizations"):
        return None
    # The first level costs a third more time than none, and its code is many times faster.
    return int(jax.config.values.get("jax_optimization_level") != "O0")


def compiled(
    function: Callable[..., Any], platform: str, splits_kernels: bool = True
) -> Callable[..., Any]:
    return _compiled(function, platform, splits_kernels, hurried_level())


def compiler_for(platform: str, work: float) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A short run on the CPU would wait longer for a tuned program than for its steps.

    `work` counts values times steps.
    """
    level = 1 if platform == "cpu" and work <= _BRIEF_WORK else hurried_level()
    return lambda function: _compiled(function, platform, False, level)


@made_once
def _compiled(
    function: Callable[..., Any], platform: str, splits_kernels: bool, level: int | None
) -> Callable[..., Any]:
    options = _cpu_options(splits_kernels, level) if platform == "cpu" else {}
    return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]


@made_once
def _cpu_options(splits_kernels: bool, level: int | None) -> dict[str, Any]:
    # Hoisting only adds small kernels here, and the second pass would remove `apart`.
    skipped = ["while-loop-invariant-code-motion", "cse_barrier_expander"]
    skipped += [] if splits_kernels else ["cpu-parallel-task-assigner"]
    options = {
        # XLA keeps to 256-bit vectors by default, even where 512-bit ones are twice as fast.
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": cpu_cores(),
        "xla_disable_hlo_passes": ",".join(skipped),
    }
    optional: dict[str, Any] = {
        # The older code generator takes half the time, and makes slower code.
        "xla_cpu_use_fusion_emitters": level is None,
        # Its library takes over sums with the work that feeds them, and is slower at that.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }
    optional |= {} if level is None else {"xla_backend_optimization_level": level}
    # Each probe compiles, so they are tried one by one only if this XLA lacks some.
    return _accepted(options | optional) or _accepted(
        options | {name: x for name, x in optional.items() if _accepted({name: x})}
    )


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    try:
        probe = jax.jit(lambda x: jax.lax.optimization_barrier(x * x) * x, compiler_options=options)
        probe.lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}  # another version of XLA may not know them
    return options
