"""Speed as ratios taken in one run, with compilation apart. It runs on JAX's default device.

Usage: python scripts/benchmark.py [SECTION ...]    (needs the `benchmark` extra)
"""

import dataclasses
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import jax
import jax.numpy as jnp
import numpy as np
import peers
from peers import Run

import jaxlte as lte
from jaxlte._core.compiler import cpu_cores
from jaxlte._core.tracing import enable_x64
from jaxlte._ensemble.collectors import KeepFields
from jaxlte._ensemble.options import Options
from jaxlte._ensemble.run import prepare

N, PATHS, STEPS = 64, 2500, 256
PRESETS = {
    "Allen-Cahn": lte.presets.allen_cahn(),
    "Nagumo": lte.presets.nagumo(),
    "SIS": lte.presets.sis(),
}
ALLEN_CAHN = PRESETS["Allen-Cahn"]
SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def race(runs: dict[Any, Run], repeats: int = 5) -> dict[Any, float]:
    """Median seconds, after a warm-up. The runs take turns, so drift hits all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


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
    return f"{1e9 * seconds / (n * paths * steps):.1f} ns"


def report(measure: str, value: float, target: str = "", detail: str = "") -> None:
    verdict = ""
    if target:
        relation, limit = target.split()
        is_met = value <= float(limit) if relation == "<=" else value >= float(limit)
        verdict = f"(target {target}: {'met' if is_met else 'MISSED'})"
    print(f"  {measure:<52}{value:8.2f}  {verdict} {detail}".rstrip(), flush=True)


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
        "Diffrax Euler": (peers.diffrax_euler(ALLEN_CAHN, N, PATHS, STEPS), 1, 2),
        "py-pde Numba Euler (one core, float64)": (
            peers.py_pde_euler(N, PATHS // 10, STEPS),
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
    runs = {name: ours(scheme=name) for name in ("lte", "strang", "sem", "exp")}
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
    prepare(problem, KeepFields(), Options(N, 1, PATHS, jax.random.key(0)))
    report("seconds to check the model and build its tables", time.perf_counter() - began, "<= 1")
    t = race({"custom": ours(problem), "built-in": ours()})
    report("time over Allen-Cahn's", t["custom"] / t["built-in"], "<= 3", per_node(t["custom"]))


@section
def gradients() -> None:
    """Value and gradient over the value alone"""
    options = {"n": N, "t1": STEPS / N**2, "samples": PATHS, "key": jax.random.key(0)}

    def energy(u: jax.Array) -> jax.Array:
        return jnp.mean(u**2)

    def nagumo(theta: jax.Array) -> lte.Problem:
        return lte.presets.nagumo(theta[0], theta[1])

    def sine(theta: jax.Array) -> lte.Problem:
        model = lte.CustomModel("sin(pi*u)*(k - u)", "sin(pi*u)", (0, 1), params={"k": theta[0]})
        return lte.Problem(model, "0.5 + 0.5*sin(2*pi*x)")

    theta = jnp.array([0.25, 1.0])
    for name, build in (("Nagumo by gamma and noise", nagumo), ("sine model by its drift", sine)):

        def value(theta: jax.Array, build: Any = build) -> jax.Array:
            return lte.expectation(build(theta), energy, **options).mean[0]

        functions = {"value": jax.jit(value), "both": jax.jit(jax.value_and_grad(value))}
        t = race({key: functools.partial(f, theta) for key, f in functions.items()}, 3)
        report(f"jit(value_and_grad), {name}", t["both"] / t["value"], "<= 8", per_node(t["both"]))
    problem = nagumo(theta)
    runs = {
        "value": lambda: lte.expectation(problem, energy, **options),
        "both": lambda: lte.gradient(problem, energy, wrt=("gamma", "noise"), **options),
    }
    t = race(runs, 3)
    report(
        "jaxlte.gradient, with standard errors", t["both"] / t["value"], "<= 8", per_node(t["both"])
    )


@section
def variance() -> None:
    """Variance for each path of the gradient of mean(u²), Nagumo to t = 1/16"""
    samples, key = 4096, jax.random.key(0)

    def energy(u: jax.Array) -> jax.Array:
        # Its entries at the nodes x = 1/16, 2/16, ..., whatever the grid.
        return jnp.mean(u[:: len(u) // 16] ** 2)

    def spreads(n: int, fn: Any, wrt: tuple[str, ...]) -> dict[str, float]:
        result = lte.gradient(
            PRESETS["Nagumo"], fn, wrt=wrt, n=n, t1=1 / 16, samples=samples, key=key
        )
        return {name: samples * float(s[0]) ** 2 for name, s in result.gradient_stderr.items()}

    coarse, fine = (spreads(n, energy, ("gamma", "noise", "diffusivity")) for n in (16, 64))
    for name in coarse:
        detail = f"{coarse[name]:.2g} and {fine[name]:.2g}"
        report(f"by {name}, n = 64 over n = 16", fine[name] / coarse[name], "<= 3", detail)
    # A comparison that is never true selects the score estimator, and changes nothing else.
    score = spreads(16, lambda u: energy(u) + jnp.where(u[0] > 2, 1.0, 0.0), ("gamma",))["gamma"]
    report("by gamma, score over transport, n = 16", score / coarse["gamma"], detail=f"{score:.2g}")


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


@section
def loops() -> None:
    """Tests of the sampler's loop conditions in a step, with the GPU's buffer sizes"""
    for n in (16, 64, 1024):
        system = lte.discretize(ALLEN_CAHN, n=n)
        reaction = dataclasses.replace(system._reaction, platform="gpu")
        u = jnp.tile(system.u0[:, None], (1, 2**22 // n))
        count = jax.jit(lambda keys, u, r=reaction: r.draw(keys, u)[1].loop_tests)
        keys = (jax.random.split(jax.random.key(step), u.shape[1]) for step in range(8))
        report(f"n = {n}, 2^22 lanes", float(np.mean([count(k, u) for k in keys])))


class Contender(NamedTuple):
    """A code's error and exits are taken from the scheme that it implements."""

    scheme: str
    cuts: int  # steps for each dx²
    build: Callable[[int, int, int], Run]  # from n, paths, and steps of dx²
    # The slow codes do a share of the work, and their time is scaled up.
    paths: int = PATHS
    most_steps: int = STEPS


# Explicit Euler gets dx² / 4: at dx² / 2, its limit of stability, it does not converge.
CONTENDERS = {
    "LTE": Contender("lte", 1, functools.partial(ours, ALLEN_CAHN), 10 * PATHS),
    "sem": Contender("sem", 1, functools.partial(ours, ALLEN_CAHN, scheme="sem"), 10 * PATHS),
    "plain scan": Contender("exp", 1, functools.partial(peers.plain_scan, ALLEN_CAHN)),
    "Diffrax": Contender("em", 4, functools.partial(peers.diffrax_euler, ALLEN_CAHN, cuts=4)),
    "py-pde": Contender("em", 4, functools.partial(peers.py_pde_euler, cuts=4), PATHS // 10),
    "the paper's sampler": Contender("lte", 1, peers.paper_sampler, PATHS // 5, 1),
}


@section
def accuracy() -> None:
    """Time to reach Strang's weak error at n = 16 (F1 at t = 1/16, 100,000 paths), over Strang's"""
    paths, levels, reference = 100_000, (8, 16, 32, 64), 128

    def settings(scheme: str, cuts: int, n: int) -> dict[str, Any]:
        key = jax.random.key(zlib.crc32(f"{scheme} {cuts} {n}".encode()))
        return {"n": n, "dt": n**-2 / cuts, "t1": 1 / 16, "key": key}

    @functools.cache
    def mean(scheme: str, cuts: int, n: int) -> np.ndarray:
        options = settings(scheme, cuts, n) | {"scheme": scheme, "samples": paths}
        return np.asarray(lte.expectation(ALLEN_CAHN, lambda u: jnp.exp(-abs(u)), **options).mean)

    def error(scheme: str, cuts: int, n: int) -> float:
        truth = mean("strang", 1, reference)[:, :: reference // n]
        return float(abs(mean(scheme, cuts, n) - truth)[0, 1:-1].mean())

    def slowdown(code: Contender, n: int) -> float:
        steps = n * n // 16
        timed_steps = min(steps, code.most_steps)
        strang = ours(n=16, paths=paths, steps=16, scheme="strang")
        t = race({"strang": strang, "code": code.build(n, code.paths, timed_steps)}, 3)
        return t["code"] * (paths / code.paths) * (steps / timed_steps) / t["strang"]

    wanted = error("strang", 1, 16)
    stalled = " and ".join(f"{error('em', 2, n):.4f}" for n in (16, 32))
    print(f"  Strang's error is {wanted:.4f}; explicit Euler's at dx²/2, n = 16 and 32: {stalled}")
    for name, code in CONTENDERS.items():
        fine = next(
            (n for n in levels[1:] if error(code.scheme, code.cuts, n) <= wanted), levels[-1]
        )
        grids = fine // 2, fine
        errors = [error(code.scheme, code.cuts, n) for n in grids]
        # A power law through the grids on both sides of the wanted error, or the last two.
        law = np.polyfit(np.log(errors), np.log([slowdown(code, n) for n in grids]), 1)
        options = settings(code.scheme, code.cuts, fine) | {
            "schemes": code.scheme,
            "samples": 10_000,
        }
        table = lte.boundary_table(ALLEN_CAHN, noises=(1, 3), **options)
        exits = " and ".join(f"{1 - row['share']:.2%}" for row in table.rows)
        detail = f"errors {errors[0]:.4f} and {errors[1]:.4f} at n = {grids[0]} and {fine}; "
        detail += f"at noise 1 and 3, {exits} leave the bounds"
        report(name, float(np.exp(np.polyval(law, np.log(wanted)))), detail=detail)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SECTIONS)))
def main(names: tuple[str, ...]) -> None:
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {cpu_cores()} CPU cores")
    print(f"n = {N}, {PATHS} paths, {STEPS} steps, unless stated; ns are per node and step of dx²")
    for name in names or SECTIONS:
        print(SECTIONS[name].__doc__, flush=True)
        SECTIONS[name]()


if __name__ == "__main__":
    main()
