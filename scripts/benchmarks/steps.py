"""The cost of a matched step: by noise, law, dimension, landscape and correlation."""

import json
import math
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxlte as lte
from jaxlte._check.races import Run, clipped_euler, race
from jaxlte._random import lineages

from . import numpy_peers, peers
from .timing import peak_memory, report, section

HALF_LINE, LINE = (0, math.inf), (-math.inf, math.inf)


def matched(problem: lte.Problem, n: int, paths: int, steps: int, scheme: str = "matched") -> Run:
    t1, key = steps * 3 / 8 * (float(np.min(problem.length)) / n) ** 2, jax.random.key(0)
    options = {"n": n, "t1": t1, "dt": t1 / steps, "samples": paths, "scheme": scheme}
    return lambda: lte.simulate(problem, key=key, **options).us


def against(label: str, target: str, ours: Run, theirs: Run, work: float) -> None:
    t = race({"ours": ours, "theirs": theirs}, 3)
    detail = f"{1e9 * t['ours'] / work:.1f} against {1e9 * t['theirs'] / work:.1f} ns"
    report(label, t["ours"] / t["theirs"], target, detail)


def against_euler(
    label: str, target: str, problem: lte.Problem, n: int, paths: int, steps: int
) -> None:
    work = n ** np.size(problem.length) * paths * steps
    against(
        label,
        target,
        matched(problem, n, paths, steps),
        clipped_euler(problem, n, paths, steps),
        work,
    )


def ring(
    drift: str, diffusion: str, bounds: tuple[float, float], noise: float = 1, u0: float = 0.5
) -> lte.Problem:
    """64 cells of width 1/4."""
    return lte.Problem(lte.CustomModel(drift, diffusion, bounds, noise), u0, lte.Periodic(), 16)


def contact_process(n: int, paths: int, steps: int, dt: float = 1 / 4) -> Run:
    """The classic lattice job, whose step is long for its drift."""
    model = lte.CustomModel("1.8u - 0.9u^2", "sqrt(u)", HALF_LINE)
    problem, key = lte.Problem(model, 0.5, lte.Periodic(), n, diffusivity=1 / 4), jax.random.key(0)

    def run() -> jax.Array:
        # This lattice and this step are the job, whatever they resolve.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return lte.simulate(
                problem, n=n, t1=steps * dt, dt=dt, samples=paths, key=key, scheme="matched"
            ).us

    return run


def box(ndim: int, n: int, boundary: lte.Periodic | lte.Neumann, **more: object) -> lte.Problem:
    return lte.Problem(lte.AllenCahn(0.3), "0.5 sin(x) cos(y)", boundary, (n / 4,) * ndim, **more)


@section
def fronts() -> None:
    """A matched step on a Nagumo front with dx = 1/4, over a clipped Euler step"""

    def front(noise: float, n: int) -> lte.Problem:
        return lte.Problem(
            lte.Nagumo(0.25, noise), "1/(1 + exp(x - 20))", lte.Dirichlet(1, 0), n / 4
        )

    for noise in (0.5, 0.05, 0.01):
        against_euler(
            f"256 nodes, 512 paths, noise {noise}", "<= 0.5", front(noise, 255), 255, 512, 400
        )
    against_euler("one path of 65,536 nodes", "<= 1", front(0.05, 65_535), 65_535, 1, 400)


@section
def laws() -> None:
    """A matched step with 64 nodes and 1,000 paths, over its peer's"""
    lineages.neutral_table.cache_clear()
    builds = {
        "the neutral table, which serves every τ": lambda: lineages.neutral_table(32),
        "a table with mutation": lambda: lineages.series(1 / 64, 0.7, 32),
    }
    for name, build in builds.items():
        began = time.perf_counter()
        build()
        report(f"seconds for {name}", time.perf_counter() - began, "<= 1")
    size, work = (64, 1000, 150), 64 * 1000 * 150
    roots = {
        "square root": ("sqrt(u)", HALF_LINE, numpy_peers.feller),
        "Wright-Fisher": ("sqrt(u(1-u))", (0, 1), numpy_peers.wright_fisher),
    }
    for name, (diffusion, bounds, peer) in roots.items():
        problem = ring("u(1-u)", diffusion, bounds, 0.4)
        against(f"{name}, over NumPy", "<= 0.333", matched(problem, *size), peer(0.4, *size), work)
        cases = [(tau, 0.5) for tau in (1e-4, 1e-2, 1)] + [(1e-2, 1e-6)]
        # τ = noise² dt / dx = 3 noise² / 32.
        t = race(
            {
                case: matched(
                    ring("u(1-u)", diffusion, bounds, (32 * case[0] / 3) ** 0.5, case[1]), *size
                )
                for case in cases
            },
            3,
        )
        report(f"{name}, worst τ or bound over the best", max(t.values()) / min(t.values()), "<= 3")
    ours, theirs = contact_process(*size), numpy_peers.contact_process(*size)
    against("the contact process at dt = 1/4, over NumPy", "<= 0.125", ours, theirs, work)
    against_euler(
        "linear, with a bistable drift",
        "<= 0.5",
        ring("u(1-u)(u-0.25)", "u", HALF_LINE, 0.3),
        *size,
    )
    against_euler("additive, Allen-Cahn", "<= 0.5", ring("u - u^3", "1", LINE, 0.3), *size)


@section
def boxes() -> None:
    """A matched step of Allen-Cahn in a walled box, over a clipped Euler step"""
    against_euler("128², 64 paths", "<= 0.6", box(2, 127, lte.Neumann()), 127, 64, 50)
    against_euler("one field of 1024²", "<= 1", box(2, 1023, lte.Neumann()), 1023, 1, 50)
    against_euler("one field of 128³", "<= 1", box(3, 127, lte.Neumann()), 127, 1, 30)
    ours, theirs = matched(box(2, 256, lte.Periodic()), 256, 1, 300), peers.py_pde_plane(256, 300)
    against("256², over py-pde's Numba Euler", "<= 0.2", ours, theirs, 256**2 * 300)
    tenfold(
        "<= 12", "box(2, n, lte.Neumann())", {n: box(2, n, lte.Neumann()) for n in (511, 1618)}, 40
    )


@section
def passes() -> None:
    """A matched2 step in the same boxes, over a clipped Euler step"""
    sizes = {"128², 64 paths": (2, 127, 64, 50), "1024²": (2, 1023, 1, 50), "128³": (3, 127, 1, 30)}
    for label, (ndim, n, paths, steps) in sizes.items():
        job = box(ndim, n, lte.Neumann()), n, paths, steps
        against(
            label,
            "<= 0.7",
            matched(*job, "matched2"),
            clipped_euler(*job),
            n**ndim * paths * steps,
        )


def tenfold(target: str, source: str, problems: dict[int, lte.Problem], steps: int) -> None:
    small, large = race({n: matched(p, n, 1, steps) for n, p in problems.items()}, 3).values()
    report("ten times the nodes: time", large / small, target)
    memory_growth(
        "from benchmarks.steps import *\nn = {}\n" + f"matched({source}, n, 1, 4)()", *problems
    )


def memory_growth(script: str, small: int, large: int) -> int:
    low, high = (peak_memory(script.format(n)) for n in (small, large))
    detail = f"{(high - low) / (large**2 - small**2):.0f} bytes for each further node"
    report("ten times the nodes: the process's peak memory", high / low, "<= 12", detail)
    return low


def invasion(n: int, is_mapped: bool, is_rough: bool) -> lte.Problem:
    rate, d = np.random.default_rng(0).uniform(0.5, 1, (2, 32, 32))
    d[0, 0] = 1
    drift, params = (
        ("r(1 + sin(t)/2)u(1-u)", {"r": lte.Gridded(rate)}) if is_mapped else ("u(1-u)", None)
    )
    rough = {"diffusivity": d, "mask": "(x - 30)^2 + (y - 30)^2 > 100"} if is_rough else {}
    model = lte.CustomModel(drift, "sqrt(u)", HALF_LINE, 0.2, params)
    return lte.Problem(model, 0.5, lte.Neumann(), (n / 4, n / 4), **rough)


@section
def landscapes() -> None:
    """A matched step of logistic growth with √u noise on 256² nodes, over the constant model's"""
    kinds = {"constant": (False, False), "mapped": (True, False), "rough": (True, True)}
    t = race({name: matched(invasion(255, *kind), 255, 2, 400) for name, kind in kinds.items()}, 3)
    report("a mapped rate and a season", t["mapped"] / t["constant"], "<= 1.3")
    report("a varying diffusivity and a mask too", t["rough"] / t["constant"], "<= 2")
    script = "from benchmarks.steps import *\nn = {}\nmatched(invasion(n, True, True), n, 1, %d)()"
    short = memory_growth(script % 10, 511, 1618)
    report(
        "ten times the steps: peak memory",
        peak_memory((script % 100).format(511)) / short,
        "<= 1.1",
    )


@section
def correlated() -> None:
    """A matched step with Matérn noise of a tenth of the box, over Euler with an FFT"""

    def plane(n: int, boundary: lte.Periodic | lte.Neumann) -> lte.Problem:
        return box(2, n, boundary, correlation=lte.Matern(n / 40))

    against_euler("periodic 256², 16 paths", "<= 1", plane(256, lte.Periodic()), 256, 16, 30)
    line = lte.Problem(lte.AllenCahn(0.3), 0.1, lte.Periodic(), 16, correlation=lte.Matern(1.6))
    against_euler("a line of 64 nodes, 2,500 paths", "<= 0.7", line, 64, 2500, 200)
    walled, periodic = (
        matched(plane(256, b), 256, 16, 30) for b in (lte.Neumann(), lte.Periodic())
    )
    against("walls, over periodic", "<= 3", walled, periodic, 256**2 * 16 * 30)
    source = "box(2, n, lte.Periodic(), correlation=lte.Matern(n / 40))"
    tenfold("<= 14", source, {n: plane(n, lte.Periodic()) for n in (512, 1620)}, 20)


def plain_steps() -> dict[str, float]:
    """Seconds, by case. Each checkout runs its own copy, so a case that changes gets a new name."""
    runs = {
        "Allen-Cahn, LTE": matched(ring("u - u^3", "1 - u^2", (-1, 1)), 64, 512, 1024, "lte"),
        "square-root noise": matched(ring("u (1 - u)", "sqrt(u)", HALF_LINE), 64, 512, 2048),
        "a plane with walls": matched(box(2, 256, lte.Neumann()), 256, 1, 2048),
        "the same, two passes": matched(box(2, 256, lte.Neumann()), 256, 1, 2048, "matched2"),
    }
    return race(runs, 3)


@section
def earlier() -> None:
    """Steps of one species in still water, over those of the checkout in JAXLTE_EARLIER."""
    if not (folder := os.environ.get("JAXLTE_EARLIER")):
        return
    scripts = Path(__file__).parents[1]

    def timed(root: Path) -> dict[str, float]:
        script = "import json; from benchmarks.steps import *; print(json.dumps(plain_steps()))"
        environment = os.environ | {"PYTHONPATH": str(root.resolve())}
        command = [sys.executable, "-W", "ignore", "-c", script]
        return json.loads(subprocess.check_output(command, cwd=root / "scripts", env=environment))

    turns = [(timed(scripts.parent), timed(Path(folder))) for _ in range(3)]
    for name in sorted(turns[0][0].keys() & turns[0][1].keys()):
        ours, theirs = (min(turn[k][name] for turn in turns) for k in range(2))
        report(name, ours / theirs, "<= 1.05", f"{ours:.3f} against {theirs:.3f} s")
