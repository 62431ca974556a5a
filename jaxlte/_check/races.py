"""A race between runs, and our rivals: the code that a user would write, and the floor."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import bits
from .._core.compiler import compiled
from .._domains.domain import Domain
from .._problems.boundaries import Dirichlet, Neumann, Periodic
from .._problems.problem import Problem
from .._random.streams import Stream

Run = Callable[[], Any]
_PADDING: dict[type, str] = {Periodic: "wrap", Neumann: "reflect", Dirichlet: "constant"}


def race(runs: dict[Any, Run], repeats: int = 5) -> dict[Any, float]:
    """Median seconds, after a warm-up. The runs take turns, so drift hits all alike."""
    seconds: dict[Any, list[float]] = {name: [] for name in runs}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - began)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def scanned(step: Callable[[Array, Array], Array], u0: Array, steps: int) -> Run:
    """`step(u, key)` in a plain `lax.scan`."""

    def run(u0: Array, key: Array) -> Array:
        return lax.scan(lambda u, key: (step(u, key), None), u0, jax.random.split(key, steps))[0]

    jitted = jax.jit(run)
    return lambda: jitted(u0, jax.random.key(0))


def euler_change(problem: Problem, u: Array, z: Array, dt: float, cell: float) -> Array:
    model: Any = problem.model
    return dt * model.drift(u) + model.diffusion(u) * (float(model.noise) * (dt / cell) ** 0.5) * z


def clipped_euler(problem: Problem, n: int, paths: int, steps: int) -> Run:
    """Explicit Euler in any dimension, with any correlated noise coloured by FFT."""
    domain, correlation = Domain(problem, n), problem.correlation
    shape, dx = domain.space.shape, float(domain.grid_space.spacings[0])
    axes, dt = tuple(range(1, len(shape) + 1)), dx**2 / (4 * len(shape))
    if callable(correlation):
        offsets = np.ix_(*[dx * np.minimum(np.arange(n), n - np.arange(n))] * len(shape))
        spectrum = np.fft.rfftn(correlation(np.sqrt(sum(x**2 for x in offsets)))).real
        colour = jnp.asarray(np.sqrt(spectrum.clip(0))[None], float)

    def step(u: Array, key: Array) -> Array:
        z, cell = jax.random.normal(key, u.shape), dx ** len(shape)
        if callable(correlation):
            z, cell = jnp.fft.irfftn(colour * jnp.fft.rfftn(z, axes=axes), shape, axes), 1
        new = u + euler_change(problem, u, z, dt, cell)
        for axis in axes:
            widths = [(int(k == axis),) * 2 for k in range(u.ndim)]
            padded = jnp.pad(u, widths, _PADDING[type(problem.boundary)])
            behind, ahead = (
                lax.slice_in_dim(padded, k, k + u.shape[axis], axis=axis) for k in (0, 2)
            )
            new += dt / dx**2 * (behind - 2 * u + ahead)
        return jnp.clip(new, *problem.model.bounds)

    u0 = jnp.asarray(domain.initial_field(), float)
    return scanned(step, jnp.broadcast_to(u0, (paths, *shape)), steps)


def normals_alone(values: int, steps: int) -> Run:
    """The floor: each step adds one normal to each value, from our generator, the faster one."""
    u0, run = jnp.zeros((values // 1024, 1024)), compiled(_add_normals, jax.default_backend())
    return lambda: run(u0, jax.random.key(0), steps)


def _add_normals(u0: Array, key: Array, steps: int) -> Array:
    keys = bits.path_keys(bits.as_threefry(key), jnp.arange(u0.shape[-1]))

    def step(number: Array, u: Array) -> Array:
        return u + Stream.over(bits.step_keys(keys, number), u).normal(0, u.dtype)

    return lax.fori_loop(0, steps, step, u0)
