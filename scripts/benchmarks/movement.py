"""Currents and networks: against still water, against peers, and as the edges grow."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxlte as lte
from jaxlte._check.races import Run, race

from .steps import HALF_LINE, against
from .timing import peak_memory, report, section

_DX, _DT = 1 / 4, 1 / 64


def _steps(problem: lte.Problem, steps: int, dt: float, **more: Any) -> Run:
    options = {"t1": steps * dt, "dt": dt, "scheme": "matched", "key": jax.random.key(0)}
    return lambda: lte.simulate(problem, **options, **more).us


def _eddies(n: int) -> np.ndarray:
    x, y = np.meshgrid(*[2 * np.pi * np.arange(n) / n] * 2, indexing="ij")
    return np.array([np.sin(x) * np.cos(y), 0.3 - np.cos(x) * np.sin(2 * y)])


def _py_pde(n: int, steps: int) -> Run:
    import pde

    grid, (along_x, along_y) = pde.CartesianGrid([(0, n * _DX)] * 2, n, periodic=True), _eddies(n)

    class Carried(pde.SDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            raise NotImplementedError

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplace, d_dx, d_dy = (
                grid.make_operator(name, bc="periodic", backend=backend)
                for name in ("laplace", "d_dx", "d_dy")
            )
            return lambda u, t: laplace(u) - d_dx(along_x * u) - d_dy(along_y * u) + u * (1 - u)

        def make_noise_variance(self, state: Any, *, backend: Any, ret_diff: bool = False) -> Any:
            return lambda u, t: 0.0025 * u**2

    first, dt = pde.ScalarField(grid, 0.5), _DT / 2
    stepper = pde.EulerSolver(Carried(noise=1), backend="numba").make_stepper(first, dt)
    return lambda: stepper(first.copy(), 0.0, steps * dt)


def hubs(nodes: int, edges: int) -> sparse.coo_array:
    """Degrees with a heavy tail. Each node loses its individuals at a rate of about 1."""
    random = np.random.default_rng(0)
    ends = random.integers(nodes, size=edges), (nodes * random.random(edges) ** 3).astype(int)
    sources, targets = np.where(random.random(edges) < 0.5, ends, ends[::-1])
    rates = random.uniform(0.5, 1.5, edges) / np.bincount(sources)[sources]
    return sparse.coo_array((rates, (sources, targets)), shape=(nodes, nodes))


def on_network(rates: sparse.coo_array, paths: int, steps: int) -> Run:
    model = lte.CustomModel("u (1 - u)", "sqrt(u)", HALF_LINE, 0.3)
    return _steps(lte.Problem(model, 0.5, network=lte.Network(rates)), steps, 1 / 8, samples=paths)


def _scipy(rates: sparse.coo_array, paths: int, steps: int) -> Run:
    dt = 1 / 8
    stay, growth, scale = 1 - dt * rates.sum(axis=1), np.exp(dt), 0.09 * dt / 2
    moving = sparse.csr_array(dt * rates.T + sparse.diags_array(stay))

    def run() -> np.ndarray:
        random, u = np.random.default_rng(0), np.full((len(stay), paths), 0.5)
        for _ in range(steps):
            u = moving @ (u * growth / (1 + u * (growth - 1)))
            u = scale * random.standard_gamma(random.poisson(u / scale))
        return u

    return run


@section
def currents() -> None:
    """A matched step with a mapped current on 256²."""
    n, steps = 256, 2048
    model = lte.CustomModel("u (1 - u)", "u", HALF_LINE, 0.05)
    carried, still = (
        _steps(
            lte.Problem(model, 0.5, lte.Periodic(), (n * _DX,) * 2, **x), steps, _DT, n=n, samples=1
        )
        for x in ({"velocity": tuple(lte.Gridded(v, placement="nodes") for v in _eddies(n))}, {})
    )
    against("over one without", "<= 1.4", carried, still, n * n * steps)
    against("over py-pde", "<= 0.25", carried, _py_pde(n, steps), n * n * steps)


@section
def networks() -> None:
    """A matched step with square-root noise on 100,000 nodes with hubs and a million edges."""
    nodes, edges = 100_000, 1_000_000
    rates = hubs(nodes, edges)
    for paths, steps in (1, 1024), (16, 64):
        runs = on_network(rates, paths, steps), _scipy(rates, paths, steps)
        against(f"{paths} at once, over SciPy and NumPy", "<= 0.333", *runs, nodes * paths * steps)
    seconds = race({k: on_network(hubs(nodes // k, edges // k), 1, 1024) for k in (1, 10)}, 3)
    report("time at ten times the edges and nodes", seconds[1] / seconds[10], "<= 12")
    script = "from benchmarks.movement import *\non_network(hubs({0}, 10 * {0}), 1, 4)()"
    least, small, large = (peak_memory(script.format(k)) for k in (2000, nodes, 10 * nodes))
    detail = f"{(large - small) / (9 * edges):.0f} B for each further edge"
    report("memory at ten times those", (large - least) / (small - least), "<= 12", detail)
