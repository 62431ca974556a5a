"""Options for XLA. JAX accepts them only on the outermost `jit`."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(platform: str) -> dict[str, Any]:
    return _cpu_options() if platform == "cpu" else {}


@functools.cache
def compiled(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    return eqx.filter_jit(function, compiler_options=compiler_options(platform))  # type: ignore[call-overload]


@functools.cache
def _cpu_options() -> dict[str, Any]:
    options = {
        # XLA keeps to 256-bit vectors by default, even where 512-bit ones are twice as fast.
        "xla_cpu_prefer_vector_width": 512,
        # These two shorten compilation: hoisting only adds small kernels here.
        "xla_cpu_parallel_codegen_split_count": cpu_cores(),
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    }
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}  # another version of XLA may not know them
    return options
