"""Several species: against one, against peers, and as their number grows."""

import math
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._check.races import Run, race, scanned

from .steps import against, matched
from .timing import peak_memory, report, section

HALF_LINE = 0, math.inf
_DX = 1 / 4
_SIR = """
    dS = -b S I dt - sqrt(b S I / N) dW1
    dI = (b S I - g I) dt + sqrt(b S I / N) dW1 + sqrt(g I / N) dW2
"""


def predators(n: int) -> lte.Problem:
    model = lte.Coupled({"u": "u (1 - u) - u v", "v": "v (2 u - 1)"}, "0.05 u", HALF_LINE)
    start = {"u": "0.5 + 0.2 sin(pi x / 4)", "v": "0.5 + 0.2 cos(pi y / 4)"}
    return lte.Problem(model, start, lte.Periodic(), (n * _DX,) * 2, {"u": 1, "v": 0.5})


def _clipped_euler(n: int, paths: int, steps: int) -> Run:
    dt = _DX**2 / 8

    def laplacian(u: jax.Array) -> jax.Array:
        padded = jnp.pad(u, [(0, 0), (1, 1), (1, 1)], "wrap")
        sides = padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1] + padded[:, 1:-1, 2:]
        return (sides + padded[:, 1:-1, :-2] - 4 * u) / _DX**2

    def step(state: Any, key: jax.Array) -> Any:
        (u, v), z = state, jax.random.normal(key, (2, paths, n, n)) * (0.05 * dt**0.5 / _DX)
        return (
            jnp.maximum(u + dt * (laplacian(u) + u * (1 - u) - u * v) + u * z[0], 0),
            jnp.maximum(v + dt * (0.5 * laplacian(v) + v * (2 * u - 1)) + v * z[1], 0),
        )

    return scanned(step, (jnp.full((paths, n, n), 0.5),) * 2, steps)


def _py_pde(n: int, paths: int, steps: int) -> Run:
    import pde

    grid, dt = pde.CartesianGrid([(0, n * _DX)] * 2, n, periodic=True), _DX**2 / 8

    class Predators(pde.SDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            raise NotImplementedError

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace = grid.make_operator("laplace", bc="periodic", backend=backend)

            def rate(data: np.ndarray, t: float) -> np.ndarray:
                u, v, result = data[0], data[1], np.empty_like(data)
                result[0] = laplace(u) + u * (1 - u) - u * v
                result[1] = 0.5 * laplace(v) + v * (2 * u - 1)
                return result

            return rate

        def make_noise_variance(self, state: Any, *, backend: Any, ret_diff: bool = False) -> Any:
            return lambda data, t: 0.0025 * data**2

    first = pde.FieldCollection([pde.ScalarField(grid, 0.5) for _ in range(2)])
    stepper = pde.EulerSolver(Predators(noise=1), backend="numba").make_stepper(first, dt)
    return lambda: [stepper(first.copy(), 0.0, steps * dt) for _ in range(paths)]


def _numpy_sir(n: int, paths: int, steps: int) -> Run:
    """Its count of lineages is normal, so it is a little cheaper than an exact one."""
    dt, (b, g, size) = 3 / 8 * _DX**2, (2, 1, 1000)
    meeting, recovery = b / size * dt / _DX, g / size * dt / _DX

    def run() -> np.ndarray:
        random, s, i = np.random.default_rng(0), np.ones((paths, n)), np.full((paths, n), 0.1)
        for _ in range(steps):
            i = i + 3 / 8 * (np.roll(i, 1, 1) - 2 * i + np.roll(i, -1, 1))
            s, i = s - dt * b * s * i, i + dt * (b * s - g) * i
            total = s + i
            count = random.normal(2 / meeting, (2 / (3 * meeting)) ** 0.5, s.shape).round()
            carriers = random.binomial(count.astype(int), i / total)
            own = random.standard_gamma(carriers)
            i = total * (own / (own + random.standard_gamma(count - carriers)))
            s = total - i
            i = recovery / 2 * random.standard_gamma(random.poisson(2 * i / recovery))
        return i

    return run


def competition(count: int, n: int = 64) -> lte.Problem:
    weights = np.eye(count) + np.random.default_rng(0).random((count, count)) / count
    model = lte.Coupled(
        lambda u, p: u * (1 - p["A"] @ u), "0.1 sqrt(u)", HALF_LINE, {"A": weights}, species=count
    )
    return lte.Problem(model, 0.5, lte.Periodic(), n * _DX)


def _first_call(count: int) -> float:
    """In a new process, from building the model to its first result."""
    script = (
        "import time, jax; from benchmarks.species import competition, matched\n"
        "jax.numpy.zeros(1).block_until_ready(); began = time.perf_counter()\n"
        f"jax.block_until_ready(matched(competition({count}), 64, 16, 8)())\n"
        "print(time.perf_counter() - began)"
    )
    fresh = "import os; os.environ.pop('JAX_COMPILATION_CACHE_DIR', None)\n"
    command = [sys.executable, "-W", "ignore", "-c", fresh + script]
    return float(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


@section
def one_species() -> None:
    """A Coupled model of one species, over the same CustomModel."""
    n, paths, steps = 64, 512, 2048
    for name, drift, g, bounds in [
        ("Allen-Cahn", "u - u^3", "1 - u^2", (-1, 1)),
        ("logistic, square-root noise", "u (1 - u)", "0.3 sqrt(u)", HALF_LINE),
        ("affine, linear noise", "1 - u", "0.3 u", HALF_LINE),
    ]:
        models = lte.Coupled({"u": drift}, [{"u": g}], bounds), lte.CustomModel(drift, g, bounds)
        runs = (
            matched(lte.Problem(x, 0.5, lte.Periodic(), n * _DX), n, paths, steps) for x in models
        )
        against(name, "<= 1.1", *runs, n * paths * steps)


@section
def species() -> None:
    """Several species against peers. The ns are for each species too."""
    n, paths, steps = 128, 4, 512
    ours, work = matched(predators(n), n, paths, steps), 2 * n * n * paths * steps
    against(
        "two on 128², over clipped Euler", "<= 0.8", ours, _clipped_euler(n, paths, steps), work
    )
    against("two on 128², over py-pde", "<= 0.25", ours, _py_pde(n, paths, steps), work)
    n, paths, steps = 128, 256, 256
    model = lte.Coupled.parse(_SIR, HALF_LINE, {"b": 2, "g": 1, "N": 1000})
    sir = lte.Problem(model, {"S": 1, "I": 0.1}, lte.Periodic(), n * _DX, {"S": 0, "I": 1})
    runs = matched(sir, n, paths, steps), _numpy_sir(n, paths, steps)
    against("SIR with root noises, over NumPy", "<= 0.2", *runs, 2 * n * paths * steps)


@section
def many_species() -> None:
    """200 competing species over 20, for each species and node; and their first call over 2."""
    n, paths, steps, counts = 64, 32, 512, (20, 200)
    seconds = race({k: matched(competition(k), n, paths, steps) for k in counts}, 3)
    each = {k: seconds[k] / (k * n * paths * steps) for k in counts}
    report(
        "time", each[200] / each[20], "<= 3", f"{1e9 * each[200]:.3g} and {1e9 * each[20]:.3g} ns"
    )

    def growth(count: int) -> float:
        script = "from benchmarks.species import *\nmatched(competition({0}, {1}), {1}, 2, 2)()"
        small, large = (peak_memory(script.format(count, size)) for size in (1024, 16384))
        return (large - small) / (count * (16384 - 1024))

    memory = {k: growth(k) for k in counts}
    report("memory", memory[200] / memory[20], "<= 3", f"{memory[200]:.0f} and {memory[20]:.0f} B")
    first = {k: min(_first_call(k) for _ in range(2)) for k in (2, 200)}
    report("first call", first[200] / first[2], "<= 2", f"{first[200]:.2f} and {first[2]:.2f} s")


@section
def species_orders() -> None:
    """Order in dx of E u v without sampling, with two noises and with unequal diffusivities."""
    support = runpy.run_path(str(Path(__file__).parents[2] / "tests/support/second_moments.py"))
    moment, weather = support["second_moment"], support["one_weather"]

    def shared(slow: float) -> tuple[tuple[float, float], Any, float]:
        # E u v depends on the two diffusivities through their mean alone.
        coarse, fine = (moment("matched2", n, [(1 + slow) / 2] * 2, weather) for n in (64, 128))
        return (1, slow), weather, (4 * fine - coarse) / 3

    cases = {
        "two noises": ((1, 1), support["two_noises"](True), 1.2996059640),
        "two noises in a fixed order": ((1, 1), support["two_noises"](False), 1.2996059640),
        "one noise, D = 1 and 1/4": shared(0.25),
        "one noise, D = 1 and 0": shared(0),
    }
    for name, (spreads, noise, truth) in cases.items():
        for scheme in support["RATIOS"]:
            coarse, fine = (moment(scheme, n, spreads, noise) - truth for n in (32, 64))
            detail = f"errors {coarse:.1e} and {fine:.1e} at n = 32 and 64"
            report(f"{name}, {scheme}", math.log2(abs(coarse / fine)), detail=detail)
