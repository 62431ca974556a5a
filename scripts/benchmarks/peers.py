"""The codes that the benchmark compares with. Each builder returns a run without arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

import jaxlte as lte
from jaxlte._check.races import Run, euler_change, scanned

# In each builder, `ratio` is dt / dx² and `steps` counts steps of that length.


def _interior(problem: lte.Problem, n: int, paths: int) -> tuple[Array, float]:
    """The initial values at the free nodes, and the boundary value."""
    u0 = problem.u0(jnp.linspace(0, 1, n + 1))[1:-1]
    return jnp.tile(u0, (paths, 1)), float(problem.boundary.left)


def _laplacian(n: int) -> np.ndarray:
    return np.eye(n - 1, k=1) + np.eye(n - 1, k=-1) - 2 * np.eye(n - 1)


def _heat_matrix(n: int, ratio: float = 1) -> Array:
    return jnp.asarray(scipy.linalg.expm(ratio * _laplacian(n)))


def plain_scan(problem: lte.Problem, n: int, paths: int, steps: int, ratio: float = 1) -> Run:
    """Exponential Euler as one would write it: `jax.random` and a dense product."""
    (u0, edge), heat = _interior(problem, n, paths), _heat_matrix(n, ratio)

    def step(u: Array, key: Array) -> Array:
        u = u + euler_change(problem, u, jax.random.normal(key, u.shape), ratio / n**2, 1 / n)
        return edge + jnp.matmul(u - edge, heat, precision="highest")

    return scanned(step, u0, steps)


def crank_nicolson(problem: lte.Problem, n: int, paths: int, steps: int, ratio: float = 1) -> Run:
    """With Euler's noise. With H = (I - dt Δ / 2)^-1 a step is H (2u + change) - u: one product."""
    u0, edge = _interior(problem, n, paths)
    half = jnp.asarray(np.linalg.inv(np.eye(n - 1) - ratio / 2 * _laplacian(n)))

    def step(u: Array, key: Array) -> Array:
        change = euler_change(problem, u, jax.random.normal(key, u.shape), ratio / n**2, 1 / n)
        return 2 * edge - u + jnp.matmul(2 * (u - edge) + change, half, precision="highest")

    return scanned(step, u0, steps)


def diffrax_euler(problem: lte.Problem, n: int, paths: int, steps: int, ratio: float) -> Run:
    """Euler–Maruyama, on Diffrax's fastest path."""
    import diffrax
    import lineax

    (u0, edge), model = _interior(problem, n, paths), problem.model

    def drift(t: Array, u: Array, args: None) -> Array:
        padded = jnp.pad(u, 1, constant_values=edge)
        return n**2 * (padded[2:] - 2 * u + padded[:-2]) + model.drift(u)

    def diffusion(t: Array, u: Array, args: None) -> Any:
        return lineax.DiagonalLinearOperator(n**0.5 * model.diffusion(u))

    def solve(u0: Array, key: Array) -> Array:
        path = diffrax.UnsafeBrownianPath((n - 1,), key)
        terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
        span = 0, steps * ratio / n**2, ratio / n**2
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), *span, u0, **options).ys

    run, keys = jax.jit(jax.vmap(solve)), jax.random.split(jax.random.key(0), paths)
    return lambda: run(u0, keys)


def _py_pde(grid: Any, start: str, walls: Any, paths: int, steps: int, dt: float) -> Run:
    """Allen–Cahn with py-pde's Numba Euler, on one core, the stepper built once."""
    import pde

    class AllenCahn(pde.SDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return state.laplace(walls) + state - state**3

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace = state.grid.make_operator("laplace", bc=walls, backend=backend)
            return lambda u, t: laplace(u) + u - u**3

        def make_noise_variance(self, state: Any, *, backend: Any, ret_diff: bool = False) -> Any:
            variance = 1.0 if grid.dim == 1 else 0.09
            return lambda u, t: variance * (1 - u**2) ** 2

    first = pde.ScalarField.from_expression(grid, start)
    stepper = pde.EulerSolver(AllenCahn(noise=1), backend="numba").make_stepper(first, dt)

    def run() -> np.ndarray:
        fields = [first.copy() for _ in range(paths)]
        for field in fields:
            stepper(field, 0.0, steps * dt)
        return np.array([field.data for field in fields])

    return run


def py_pde_euler(problem: lte.Problem, n: int, paths: int, steps: int, ratio: float) -> Run:
    """The Allen–Cahn preset, whatever `problem` is."""
    import pde

    return _py_pde(
        pde.CartesianGrid([(0, 1)], n), "sin(2*pi*x)", {"value": 0}, paths, steps, ratio / n**2
    )


def py_pde_plane(n: int, steps: int) -> Run:
    import pde

    grid = pde.CartesianGrid([(0, n / 4)] * 2, n, periodic=True)
    return _py_pde(grid, "0.5*sin(x)*cos(y)", "periodic", 1, steps, 1 / 128)


def paper_sampler(n: int, paths: int, steps: int) -> Run:
    """Allen–Cahn by LTE with the constants of the paper's appendix B.1, vmapped directly."""
    tau, beta, nu = 1 / n, 1 + 1 / n, 0.9
    k2 = (beta + beta**2) / 2
    log_bound = np.log(2) + (np.log(2) + n**-2 / (2 * (1 - nu))) / n

    def moved(x: Array, r: Array) -> Array:
        return jnp.tanh(jnp.arctanh(x) + r)

    def until(attempt: Callable[[Array], tuple[Array, Array]], key: Array) -> Array:
        def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            key, own = jax.random.split(carry[2])
            return *attempt(own), key

        return lax.while_loop(lambda c: ~c[0], again, (jnp.array(False), jnp.zeros(()), key))[1]

    def sample(key: Array, x: Array) -> Array:
        def end_point(key: Array) -> tuple[Array, Array]:
            normal_key, uniform_key = jax.random.split(key)
            sign, keep = jax.random.uniform(uniform_key, (2,))
            r = jnp.where(sign < (1 + x) / 2, 1, -1) * tau / nu
            r += (tau / nu) ** 0.5 * jax.random.normal(normal_key)
            log_ratio = jnp.log(2 * (jnp.cosh(r) + x * jnp.sinh(r))) / n
            return jnp.log(keep) < log_ratio - (1 - nu) * r**2 / (2 * tau) - log_bound, r

        def trial(key: Array) -> tuple[Array, Array]:
            end_key, gap_key, key = jax.random.split(key, 3)
            r = until(end_point, end_key)

            def thin(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                _, before, time, w, key = carry
                key, normal_key, mark_key, gap_key = jax.random.split(key, 4)
                share = (time - before) / (tau - before)
                w += share * (r - w) + jnp.sqrt(share * (tau - time)) * jax.random.normal(
                    normal_key
                )
                phi = (beta + (beta**2 - beta) * moved(x, w) ** 2) / 2
                survives = k2 * jax.random.uniform(mark_key) > phi
                return survives, time, time + jax.random.exponential(gap_key) / k2, w, key

            start = True, 0.0, jax.random.exponential(gap_key) / k2, 0.0, key
            return lax.while_loop(lambda c: c[0] & (c[2] < tau), thin, start)[0], r

        return moved(x, until(trial, key))

    u0, heat = _interior(lte.presets.allen_cahn(), n, paths)[0], _heat_matrix(n)

    def step(u: Array, key: Array) -> Array:
        u = jax.vmap(jax.vmap(sample))(jax.random.split(key, u.shape), u)
        return jnp.matmul(u, heat, precision="highest")

    return scanned(step, u0, steps)
