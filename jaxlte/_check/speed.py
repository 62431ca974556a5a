"""Timings. They have no limit, so one fails only if its run does."""

import math
import time
from functools import partial

import jax
import numpy as np

from .._calls.simulate import simulate
from .._models.custom import CustomModel
from .._models.models import AllenCahn
from .._problems.boundaries import Neumann, Periodic
from .._problems.problem import Problem
from .finding import Finding
from .races import Run, clipped_euler, normals_alone, race


def valley() -> Problem:
    """The README's problem."""
    model = CustomModel("0.5 u (1 - u/200)", "sqrt(u)", bounds=(0, math.inf))
    return Problem(model, u0="50 (x < 2)", boundary=Neumann(), length=20, diffusivity=0.8)


def first_answer() -> Finding:
    """The README's `simulate`. It shows the whole wait only if nothing has been compiled yet."""
    began = time.perf_counter()
    seconds = {}
    for name in ("first", "again"):
        np.asarray(simulate(valley(), n=80, t1=12, samples=200, key=jax.random.key(0)).us)
        seconds[name], began = time.perf_counter() - began, time.perf_counter()
    return Finding(seconds, "seconds")


def steps_of(n: int, ndim: int, paths: int, seconds: float) -> Finding:
    """Allen–Cahn with dx = 1/64 on a periodic box, for as long as the floor takes `seconds`."""
    values = n**ndim * paths
    pilot_steps = min(max(2**28 // values, 64), 1024)
    pace = race({"floor": normals_alone(values, pilot_steps)}, 1)["floor"] / pilot_steps
    steps = 2 ** max(round(math.log2(seconds / pace)), 2)
    # As strong in each cell as the paper's noise is on a line.
    model = AllenCahn(64 ** ((1 - ndim) / 2))
    problem = Problem(model, "0.5 sin(2πx)", Periodic(), (n / 64,) * ndim)

    def run(scheme: str, ratio: float) -> jax.Array:
        dt, key = ratio / 64**2, jax.random.key(0)
        return simulate(
            problem, n=n, t1=steps * dt, dt=dt, samples=paths, scheme=scheme, key=key
        ).us

    runs: dict[str, Run] = {
        "LTE": partial(run, "lte", 1),
        "matched2": partial(run, "matched2", 1 / 3),
        "Euler": clipped_euler(problem, n, paths, steps),
        "floor": normals_alone(values, steps),
    }
    return Finding(
        {name: 1e9 * x / (values * steps) for name, x in race(runs, 3).items()},
        "ns for one node and step",
    )
