"""The time that a code without `solve` takes to a tolerance, with its best grid, step and paths.

Biases are measured on coarse grids, with our version of each scheme and with the control, and
extended to finer grids by their orders. Times are those of the code itself, scaled up from fewer
paths and steps. No time is charged for finding the best choice.
"""

import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._check.races import Run, race

from . import peers

T1 = 3 / 32
MODELS = {
    "Allen-Cahn": lte.presets.allen_cahn,
    "Nagumo": lte.presets.nagumo,
    "SIS": lte.presets.sis,
}
Case = tuple[str, int]  # the model and the noise
# Every grid that has the statistic's points as nodes, and the shortest measured step.
GRIDS, SHORT = 4.0 * np.unique(np.geomspace(1, 4096, 200).round()), 1 / 16


class CrankNicolson(lte.BatchedScheme):
    """The peer's scheme, from our parts."""

    def build(self, lattice: Any) -> Any:
        return lattice.euler(), lattice.generator(), lattice.dt

    def advance(self, parts: Any, keys: Any, state: Any, stage: Any) -> Any:
        react, laplacian, dt = parts
        implicit = jnp.linalg.inv(jnp.eye(len(state)) - dt / 2 * laplacian(jnp.eye(len(state))))
        return jnp.matmul(
            implicit, react(keys, state) + dt / 2 * laplacian(state), precision="highest"
        ), None


class Code(NamedTuple):
    """A scheme as some library runs it."""

    scheme: Any
    ratios: tuple[float, ...]  # the values of dt / dx² that are tried
    order: int  # in dx
    build: Callable[[lte.Problem, int, int, int, float], Run]
    paths: int = 20_000  # that are timed at n = 8


def _ours(scheme: str, problem: lte.Problem, n: int, paths: int, steps: int, ratio: float) -> Run:
    options = {"n": n, "t1": steps * ratio / n**2, "dt": ratio / n**2, "key": jax.random.key(0)}
    return lambda: lte.simulate(problem, samples=paths, scheme=scheme, **options).us


def _own(scheme: str, ratios: tuple[float, ...], order: int) -> Code:
    return Code(scheme, ratios, order, functools.partial(_ours, scheme), 200_000)


# Explicit Euler does not converge at dx² / 2.
_EULER = 1 / 4, *(SHORT / 2**k for k in range(8))
CODES = {
    "sem": _own("sem", _EULER, 1),
    "Diffrax": Code("em", _EULER, 1, peers.diffrax_euler, 5000),
    "py-pde": Code("em", _EULER, 1, peers.py_pde_euler, 400),
    "plain scan": Code("exp", _EULER, 1, peers.plain_scan),
    "Crank-Nicolson": Code(CrankNicolson(), (3 / 2, 1 / 2), 2, peers.crank_nicolson),
    "matched": _own("matched", (3 / 8,), 2),
    "matched2": _own("matched2", (1 / 3,), 2),
}


def _statistic(n: int) -> Callable[[jax.Array], jax.Array]:
    return lambda u: jnp.mean(u[n // 4 : n : n // 4] ** 2)


@functools.cache
def _mean(case: Case, scheme: Any, n: int, ratio: float) -> float:
    key = jax.random.key(zlib.crc32(f"{case} {scheme} {n} {ratio}".encode()))
    options = {"n": n, "t1": T1, "dt": ratio / n**2, "scheme": scheme, "key": key}
    paths = 2**30 // n**3 // (4 if ratio == SHORT else 1)
    options |= {"samples": min(paths, 2**18), "batch_size": 1024, "control": True}
    return float(lte.expectation(MODELS[case[0]](case[1]), _statistic(n), **options).mean[0])


@functools.cache
def _deviation(case: Case) -> float:
    options = {"n": 16, "t1": T1, "samples": 2**14, "scheme": "matched2", "key": jax.random.key(0)}
    return 2**7 * float(
        lte.expectation(MODELS[case[0]](case[1]), _statistic(16), **options).stderr[0]
    )


def _extended(biases: dict[int, float], orders: tuple[int, int]) -> np.ndarray:
    """On `GRIDS`, through the values on two grids."""
    powers = -np.array(orders, float)
    terms = np.linalg.solve(np.array(list(biases), float)[:, None] ** powers, list(biases.values()))
    return GRIDS[:, None] ** powers @ terms


def _biases(case: Case, code: Code, ratio: float, truth: float) -> np.ndarray:
    """The largest from each grid on, since no one can aim for a change of sign."""

    def measured(scheme: Any, ratio: float, grids: tuple[int, ...]) -> dict[int, float]:
        return {n: _mean(case, scheme, n, ratio) - truth for n in grids}

    if code.order == 2:
        signed = _extended(measured(code.scheme, ratio, (16, 32)), (2, 4))
        coarse = measured(code.scheme, ratio, (8,))
        signed = np.where(GRIDS <= 8, coarse[8] * (8 / GRIDS) ** 2, signed)
        # Its small error at n = 8 says nothing of coarser grids.
        signed = np.where((GRIDS < 8) & (code.scheme == "matched2"), np.inf, signed)
    else:
        # The grid's own bias, and the step's, which below `SHORT` is in proportion to it.
        grid, own = (
            measured(*pair, (8, 16))
            for pair in (("matched2", SHORT), (code.scheme, max(ratio, SHORT)))
        )
        step = _extended({n: own[n] - grid[n] for n in own}, (1, 2))
        signed = _extended(grid, (2, 4)) + step * min(ratio / SHORT, 1)
    return np.maximum.accumulate(np.nan_to_num(abs(signed), nan=np.inf)[::-1])[::-1]


@functools.cache
def _pace(name: str, n: int) -> float:
    """Seconds for each node and step, of Allen-Cahn. The models cost alike."""
    code = CODES[name]
    paths = code.paths * 8 // n
    run = code.build(MODELS["Allen-Cahn"](), n, paths, 64, code.ratios[0])
    return race({name: run}, 3)[name] / (paths * 64 * n)


class Choice(NamedTuple):
    """What suits a code best."""

    seconds: float
    n: int
    ratio: float
    paths: float

    def __str__(self) -> str:
        chosen = f"n = {self.n}, dt/dx² = {self.ratio:.3g}, {self.paths:.2g} paths"
        return f"{self.seconds:.3g} s*: {chosen}"


def best(
    case: Case, name: str, truth: float, tolerance: float, paths: float | None = None
) -> Choice:
    """For bias and 95% sampling error together, or with `paths` for the bias alone."""
    code, choices = CODES[name], []
    paces = np.interp(GRIDS, [8, 32], [_pace(name, n) for n in (8, 32)])
    for ratio in code.ratios:
        room = tolerance - _biases(case, code, ratio, truth)
        needed = np.where(room > 0, paths or (1.96 * _deviation(case) / room) ** 2, math.inf)
        seconds = needed * paces * GRIDS * np.ceil(T1 * GRIDS**2 / ratio - 1e-9)
        k = seconds.argmin()
        choices.append(Choice(seconds[k], int(GRIDS[k]), ratio, needed[k]))
    return min(choices)
