"""What a whole run promises: bounds, zeros, mass, digits, and the same paths for the same key."""

import contextlib
import math
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import presets
from .._calls.long_runs import carry_out
from .._calls.simulate import observe, simulate
from .._ensemble.collectors import KeepValues
from .._ensemble.eager import Runner
from .._ensemble.layout import local_cpus
from .._ensemble.options import CallOptions
from .._ensemble.run import prepare
from .._models.custom import CustomModel
from .._problems.boundaries import Neumann, Periodic
from .._problems.network import Network
from .._problems.problem import Problem
from .finding import Finding, NotApplicable
from .scores import TOLERANCE, share_score

_HALF_LINE = 0, math.inf


def default_device() -> Any:
    """Where JAX puts a new array."""
    return jnp.zeros(()).device


def _paths(problem: Problem, scheme: str, **options: Any) -> np.ndarray:
    """At every step. The checks share these sizes, and so some of their compiled programs."""
    options = _options(scheme) | options
    return np.asarray(simulate(problem, **options).us, np.float64)


def _options(scheme: str) -> dict[str, Any]:
    sizes = {"n": 16, "t1": 0.25, "dt": 2.0**-10, "samples": 1024}
    return sizes | {"ts": "all", "scheme": scheme, "key": jax.random.key(5)}


def bounds() -> Finding:
    """Under noise that presses the paths against them. NaN is outside."""
    runs = {"LTE": (presets.allen_cahn(3.0), "lte"), "matched2": (_alleles(), "matched2")}
    outside = {}
    for name, (problem, scheme) in runs.items():
        us, (lower, upper) = _paths(problem, scheme), problem.model.bounds
        outside[name] = float(np.sum(~((us >= lower) & (us <= upper))))
    return Finding(outside, "values outside", 0)


def _alleles() -> Problem:
    return Problem(CustomModel("0", "sqrt(u (1 - u/3))", (0, 3), 3.0), "1.5 + sin(2πx)", Periodic())


def exact_zeros() -> Finding:
    """The total under √u noise is Feller's diffusion, whose chance of being 0 is known."""
    problem = Problem(CustomModel("0", "sqrt(u)", _HALF_LINE), 0.1, Periodic())
    final = _paths(problem, "matched2", ts=None, samples=16_384)
    score = share_score((final == 0).all(axis=-1), math.exp(-2 * 0.1 / 0.25))
    return Finding({"extinction": score}, "standard errors off", TOLERANCE)


def mass() -> Finding:
    """Between closed walls, with no reaction."""
    problem = Problem(CustomModel("0", "1", (-math.inf, math.inf), 0.0), "exp(-8x)", Neumann())
    changes = {}
    for name in ("LTE", "matched2"):
        totals = np.trapezoid(_paths(problem, name.lower(), samples=16))
        changes[name] = float(np.abs(totals / totals[:, :1] - 1).max())
    return Finding(changes, "relative change", 5e-6)


def products() -> Finding:
    """One long heat step is a dense product, as is a user's `A @ u`.

    The short floats that a GPU prefers for these would err by about 1e-4.
    """
    n, t, weights = 64, 0.005, np.random.default_rng(6).uniform(0, 1 / 32, (64, 64))
    problem = Problem(CustomModel("0", "1", (-math.inf, math.inf), 0.0), "sin(2πx)", Periodic())
    options: dict[str, Any] = {"n": n, "t1": t, "dt": t, "samples": 64}
    values = observe(
        problem, lambda u: (u, jnp.asarray(weights) @ u), key=jax.random.key(6), **options
    ).values
    field, weighted = (np.asarray(x, np.float64) for x in values)
    decay = math.exp(-4 * n**2 * math.sin(math.pi / n) ** 2 * t)
    errors = {
        "heat step": field - decay * np.sin(2 * np.pi * np.arange(n) / n),
        "A @ u": weighted - field @ weights.T,
    }
    return Finding({name: float(np.abs(x).max()) for name, x in errors.items()}, "error", 5e-6)


def same_as_cpu() -> Finding:
    """Rounding differs, and can turn a rare decision of a sampler, so a few values may differ."""
    if not (cpus := local_cpus()):
        raise NotApplicable("JAX_PLATFORMS leaves the CPU out")
    cpu = cpus[0]
    if default_device() == cpu:
        raise NotApplicable("the device is the CPU")
    shares = {}
    for name in ("LTE", "matched2"):
        here = _paths(presets.allen_cahn(), name.lower())
        with jax.default_device(cpu):
            there = _paths(presets.allen_cahn(), name.lower())
        shares[name] = float(np.mean(~(np.abs(here - there) <= 1e-4)))
    return Finding(shares, "share that differs", 0.01)


class _StoppedError(Exception):
    """The end of a run, brought about on purpose."""


def _stop_early(runner: Runner, _: Any) -> None:
    """A stretch has at most 64 saved times, so this stops a run of 256 steps on its way."""

    def stop(paths: slice, saves: slice, values: Any) -> None:
        if saves.stop > 16:
            raise _StoppedError

    runner.pour(stop)


def resuming() -> Finding:
    """A network's hub sums hundreds of terms, which a GPU would add in any order."""
    edges = [edge for k in range(1, 300) for edge in ((0, k, 0.1), (k, 0, 30.0))]
    star = Problem(CustomModel("0", "u", _HALF_LINE), 1.0, network=Network.from_edges(edges))
    runs: dict[str, tuple[Problem, dict[str, Any]]] = {
        "LTE": (presets.allen_cahn(), _options("lte") | {"batch_size": 1024}),
        "network": (star, _options("matched2") | {"n": 64, "samples": 64, "batch_size": 64}),
    }
    differing = {}
    for name, (problem, options) in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            run = prepare(problem, KeepValues(None), CallOptions(**options), checkpoint=folder)
            with contextlib.suppress(_StoppedError):
                carry_out(run, folder, None, Runner, _stop_early)
            resumed = simulate(problem, checkpoint=folder, **options).us
        differing[name] = float(np.sum(np.asarray(resumed) != simulate(problem, **options).us))
    return Finding(differing, "values that differ", 0)
