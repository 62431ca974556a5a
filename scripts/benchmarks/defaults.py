"""The default step: its error, how far it is from the longest that would do, and its cost."""

import itertools
import math
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._analysis.posed import pose
from jaxlte._check.races import race
from jaxlte._ensemble.options import CallOptions
from jaxlte._ensemble.step_plan import plan_steps

from .timing import report, section


def posed(
    drift: str, u0: object, length: object, noise: float = 0, g: str = "sqrt(u)", **more: object
) -> lte.Problem:
    model = lte.CustomModel(drift, g, (0, math.inf), noise)
    return lte.Problem(model, u0, more.pop("boundary", lte.Neumann()), length, **more)


def cases() -> dict[str, tuple[lte.Problem, float, int]]:
    """Each with its final time and its grid."""
    return {
        "logistic on a line": (posed("u(1-u)", 0.5, 128, 1), 20, 64),
        "logistic on a plane": (posed("u(1-u)", 0.5, (20, 20), 1, diffusivity=0.6), 20, 20),
        "the contact process": (lte.presets.contact_process(), 20, 64),
        "a Fisher front with genetic drift": (lte.presets.fisher_kpp(), 10, 64),
        "a noiseless front": (posed("u(1-u)", "x < 5", 60), 20, 64),
        "linear noise": (posed("u(1-u)", 1, 64, 0.8, "u"), 10, 64),
        "a source between walls": (posed("1-u", 0, 16, boundary=lte.Dirichlet(0)), 10, 16),
        "patches": (posed("2sin(x/4)u - u^2", 0.5, 50), 10, 64),
        "seasons": (posed("(1 + 2sin(3t))u - u^2", 0.5, 100, 0.3), 10, 64),
    }


def run(problem: lte.Problem, t1: float, n: int, **options: object) -> tuple[float, int]:
    samples = 2 if problem.model.noise == 0 else 64_000 // n ** np.size(problem.length)
    estimate = lte.expectation(
        problem, jnp.mean, n=n, t1=t1, samples=samples, key=jax.random.key(0), **options
    )
    return float(estimate.mean[0]), estimate.stats["steps"]


@section
def defaults() -> None:
    """The error of the default step in the field's mean, in %, and its steps over those for 3%"""
    for name, (problem, t1, n) in cases().items():
        truth = run(problem, t1, n, scheme="strang", dt=t1 / 2000)[0]
        for scheme in ("lte", "matched"):
            mean, steps = run(problem, t1, n, scheme=scheme)
            least = math.ceil(2 * t1 * problem.diffusivity * (n / np.min(problem.length)) ** 2)
            needed = steps
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", lte.ResolutionWarning)
                for k in itertools.count(1):
                    fewer = round(steps * 0.8**k)
                    if fewer < (least if scheme == "matched" else 1):
                        break
                    if abs(run(problem, t1, n, scheme=scheme, dt=t1 / fewer)[0] / truth - 1) > 0.03:
                        break
                    needed = fewer
            report(f"{name}, {scheme}", 100 * abs(mean / truth - 1), "<= 3")
            report("  steps", steps / needed, "<= 4", f"{steps} against {needed}")


@section
def checks() -> None:
    """Milliseconds that choosing and checking the step add to a call"""
    chosen = {name: cases()[name] for name in ("the contact process", "patches", "seasons")}
    chosen["Allen-Cahn"] = lte.presets.allen_cahn(), 1, 64
    chosen["a pulse"] = posed("10(5 < t < 5.1)", 0, 500), 20, 64
    chosen["a plane of 512²"] = posed("u(1-u)", "x < 8", (128, 128), 0.3), 1, 511
    for name, (problem, t1, n) in chosen.items():
        options = CallOptions(n, t1, 1, jax.random.key(0))
        arguments = pose(problem, n, (0.0, t1)), options, {}
        began = time.perf_counter()
        plan_steps(*arguments)
        first = f"{time.perf_counter() - began:.2f} s the first time"
        seconds = race({name: lambda arguments=arguments: plan_steps(*arguments).steps}, 15)[name]
        report(name, 1e3 * seconds, "<= 20", first)
