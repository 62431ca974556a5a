"""A scan against one run of as many paths, and as its points grow."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._check.races import Run

from .timing import peak_memory, report, section


def over_gamma(points: int, t1: float, scheme: str) -> Run:
    over, options = {"gamma": np.linspace(0.1, 0.9, points)}, {"t1": t1, "scheme": scheme}
    problem, key = lte.presets.nagumo(), jax.random.key(0)
    return lambda: lte.scan(problem, jnp.mean, over, samples=8, key=key, **options).mean


def _one_run(t1: float, scheme: str) -> Run:
    options = {"t1": t1, "scheme": scheme, "samples": 8000, "key": jax.random.key(0)}
    return lambda: lte.expectation(lte.presets.nagumo(), jnp.mean, **options).mean


def _seconds(run: Run, repeats: int = 1) -> float:
    """Of the last repeat."""
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(run())
    return time.perf_counter() - began


@section
def scans() -> None:
    """1,000 points of 8 paths of Nagumo at n = 64, over one run of 8,000 paths."""
    for scheme in "lte", "matched2":
        # A few steps compile the same programs.
        _, _, ours, plain = (
            _seconds(run)
            for t1 in (1 / 256, 1 / 4)
            for run in (over_gamma(1000, t1, scheme), _one_run(t1, scheme))
        )
        report(f"{scheme}, to t = 1/4", ours / plain, "<= 2", f"{ours:.1f} against {plain:.1f} s")
    report("ms to check and set up a point", 5 * _seconds(over_gamma(200, 1 / 4096, "lte"), 2))
    script = "from benchmarks.scans import *\nover_gamma({}, 1 / 256, 'matched2')()"
    few, many = (peak_memory(script.format(points)) for points in (200, 2000))
    report("peak memory at 2,000 points, over 200", many / few, "<= 1.2")
