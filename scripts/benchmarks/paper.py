"""The paper's job: Allen–Cahn with n = 64, 2,500 paths and 256 steps of dx²."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import jax

import jaxlte as lte
from jaxlte._check.races import Run, race
from jaxlte._core.tracing import enable_x64
from jaxlte._ensemble.collectors import KeepValues
from jaxlte._ensemble.options import CallOptions
from jaxlte._ensemble.run import prepare

from . import peers
from .timing import report, section

N, PATHS, STEPS = 64, 2500, 256
PRESETS = {
    "Allen-Cahn": lte.presets.allen_cahn(),
    "Nagumo": lte.presets.nagumo(),
    "SIS": lte.presets.sis(),
}
ALLEN_CAHN = PRESETS["Allen-Cahn"]


def ours(
    problem: lte.Problem = ALLEN_CAHN,
    n: int = N,
    paths: int = PATHS,
    steps: int = STEPS,
    **options: Any,
) -> Run:
    key = jax.random.key(0)
    return lambda: lte.simulate(problem, n=n, t1=steps / n**2, samples=paths, key=key, **options).us


def per_node(seconds: float, n: int = N, paths: int = PATHS, steps: int = STEPS) -> str:
    return f"{1e9 * seconds / (n * paths * steps):.3g} ns"


@section
def plain() -> None:
    """Time against the plain exponential-Euler scan"""
    for is_x64 in (False, True):
        with enable_x64(is_x64):
            for name, problem in PRESETS.items():
                t = race(
                    {"lte": ours(problem), "plain": peers.plain_scan(problem, N, PATHS, STEPS)}
                )
                detail = f"{per_node(t['lte'])} against {per_node(t['plain'])}"
                report(
                    f"{name}, float{64 if is_x64 else 32}", t["lte"] / t["plain"], "<= 1", detail
                )


@section
def others() -> None:
    """Times faster than other codes, float32"""
    # The two slow codes do a share of the work, and their time is scaled up.
    contenders = {
        "Diffrax Euler": (peers.diffrax_euler(ALLEN_CAHN, N, PATHS, 2 * STEPS, 0.5), 1, 2),
        "py-pde Numba Euler (one core, float64)": (
            peers.py_pde_euler(ALLEN_CAHN, N, PATHS // 10, 2 * STEPS, 0.5),
            10,
            10,
        ),
        "direct vmap of the paper's sampler": (peers.paper_sampler(N, PATHS, 1), STEPS, 150),
    }
    t = race({"lte": ours()} | {name: entry[0] for name, entry in contenders.items()}, 5)
    for name, (_, scale, target) in contenders.items():
        report(name, scale * t[name] / t["lte"], f">= {target}", per_node(scale * t[name]))


@section
def schemes() -> None:
    """Time of each scheme over LTE's"""
    runs = {name: ours(scheme=name) for name in ("lte", "strang", "lte-split", "sem", "exp")}
    runs["em (two steps of dx²/2)"] = ours(scheme="em", dt=0.5 / N**2)
    runs["lte inside the caller's jit"] = jax.jit(ours())
    t = race(runs)
    for name in runs:
        report(name, t[name] / t["lte"], detail=per_node(t[name]))


@section
def scaling() -> None:
    """Growth of the cost"""
    sizes = {n: 2**18 // n for n in (16, 64, 256, 1024, 4096)}
    t = race({n: ours(n=n, paths=paths) for n, paths in sizes.items()})
    for n, paths in sizes.items():
        ratio = t[n] / min(t.values())
        report(f"n = {n}, {paths} paths, over the best", ratio, "<= 2", per_node(t[n], n, paths))
    t = race({"base": ours(), "paths": ours(paths=10 * PATHS), "steps": ours(steps=10 * STEPS)})
    for name in ("paths", "steps"):
        report(f"ten times the {name}", t[name] / t["base"], "<= 11")


@section
def custom() -> None:
    """A model from tables: f = sin(πu)(1/2 - u), g = sin(πu)"""
    began = time.perf_counter()
    model = lte.CustomModel("sin(pi*u)*(0.5 - u)", "sin(pi*u)", (0, 1))
    problem = lte.Problem(model, "0.5 + 0.5*sin(2*pi*x)")
    prepare(problem, KeepValues(None), CallOptions(N, 1, PATHS, jax.random.key(0)))
    report("seconds to check the model and build its tables", time.perf_counter() - began, "<= 1")
    t = race({"custom": ours(problem), "built-in": ours()})
    report("time over Allen-Cahn's", t["custom"] / t["built-in"], "<= 3", per_node(t["custom"]))


_FIRST_CALL = """
import time, jax, jaxlte as lte
for _ in range(2):
    began = time.perf_counter()
    lte.simulate(lte.presets.allen_cahn(), n=64, t1=1 / 16, samples=2500, key=jax.random.key(0))
    print(time.perf_counter() - began)
"""


@section
def startup() -> None:
    """Seconds of overhead in the first call of a new process"""

    def overhead() -> float:
        output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment)
        first, second = map(float, output.split())
        return first - second

    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "XDG_CACHE_HOME": cache,
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        report("simulate, compiling", statistics.median(overhead() for _ in range(5)), "<= 5")
        command = [sys.executable, "-m", "jaxlte", "simulate", "allen-cahn", "--t1", "0.001"]
        for name in ("the whole command, first run", "the whole command, from its cache"):
            began = time.perf_counter()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            report(name, time.perf_counter() - began)
