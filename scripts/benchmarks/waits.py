"""Whole waits in a new process, with no cache on the disk. The imports are not counted."""

import contextlib
import itertools
import math
import re
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte

from .timing import anew, report, section

Waits = dict[str, float]
Change = Callable[[jax.Array, jax.Array, float], jax.Array]

_PATHS, _HALF_LINE = 200, (0, math.inf)


class Case(NamedTuple):
    """A problem, and what one would write by hand for it."""

    problem: Callable[[], lte.Problem]
    n: int
    t1: float
    tolerance: float  # of the field's mean: the README's, or else about 2%
    start: np.ndarray
    change: Change  # of u, from standard normals in a step dt
    steps: int
    bounds: tuple[float, float]


def valley(rate: float = 0.5) -> lte.Problem:
    model = lte.CustomModel(f"{rate} u (1 - u/200)", "sqrt(u)", _HALF_LINE)
    return lte.Problem(model, "50 (x < 2)", lte.Neumann(), 20, diffusivity=0.8)


def _on_line(f: Callable, g: Callable, dx: float, diffusivity: float, wall: str) -> Change:
    def change(u: jax.Array, z: jax.Array, dt: float) -> jax.Array:
        padded = jnp.pad(u, ((0, 0), (1, 1)), wall)
        spread = diffusivity * (padded[:, 2:] - 2 * u + padded[:, :-2]) / dx**2
        return (spread + f(u)) * dt + g(u) * (dt / dx) ** 0.5 * z[0]

    return change


def _among_towns(u: jax.Array, z: jax.Array, dt: float) -> jax.Array:
    network = lte.presets.towns().network
    wiring, rates = network.links()
    flows = np.zeros((8, 8))
    flows[wiring.sources, wiring.targets] = rates * network.sizes[wiring.sources]
    moved = u @ ((flows - np.diag(flows.sum(axis=1))) / network.sizes)
    means = 2 * u[:, 0] * u[:, 1] * dt, u[:, 1] * dt
    infected, recovered = (
        x + jnp.sqrt(x / network.sizes) * z[k, :, 0] for k, x in enumerate(means)
    )
    return moved * dt + jnp.stack([-infected, infected - recovered], axis=1)


_VALLEY = _on_line(lambda u: 0.5 * u * (1 - u / 200), jnp.sqrt, 0.25, 0.8, "reflect")
_PHASES = _on_line(lambda u: u - u**3, lambda u: 1 - u**2, 1 / 64, 1, "constant")
_FRONT = _on_line(lambda u: u * (1 - u), lambda u: jnp.sqrt(u * (1 - u)) / 2, 0.5, 1, "reflect")
_WAVE, _CASES_IN_PORT = np.sin(np.arange(1, 64) * np.pi / 32), [np.ones(8), np.eye(8)[0] / 1000]
CASES = {
    "valley": Case(valley, 80, 12, 0.5, 50.0 * (np.arange(81) < 8), _VALLEY, 400, _HALF_LINE),
    "Allen-Cahn": Case(lte.presets.allen_cahn, 64, 3 / 32, 0.005, _WAVE, _PHASES, 960, (-1, 1)),
    "front": Case(
        lte.presets.fisher_kpp, 64, 8, 0.01, 1.0 * (np.arange(65) < 8), _FRONT, 80, (0, 1)
    ),
    "towns": Case(
        lte.presets.towns, 64, 12, 0.01, np.array(_CASES_IN_PORT), _among_towns, 240, _HALF_LINE
    ),
}


@contextlib.contextmanager
def _timed(waits: Waits, name: str) -> Iterator[None]:
    events, began = [], time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    yield
    waits[name] = time.perf_counter() - began
    waits[f"programs for {name}"] = sum("backend_compile" in event for event in events)


def _scanned(change: Change, u: jax.Array, key: jax.Array, case: Case) -> jax.Array:
    def step(u: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        z = jax.random.normal(key, (u.ndim - 1, *u.shape))
        return jnp.clip(u + change(u, z, case.t1 / case.steps), *case.bounds), None

    return jax.lax.scan(step, u, jax.random.split(key, case.steps))[0]


def by_hand(name: str) -> Waits:
    case, key, waits = CASES[name], jax.random.key(0), Waits()
    u = np.broadcast_to(case.start, (_PATHS, *case.start.shape))
    with _timed(waits, "unit"):
        jax.jit(lambda u, key: _scanned(case.change, u, key, case))(u, key).block_until_ready()
    return waits


def simulating(name: str) -> Waits:
    case, waits = CASES[name], Waits()
    options = {"n": case.n, "t1": case.t1, "samples": _PATHS, "key": jax.random.key(0)}
    for label, more in (
        ("first", {}),
        ("again", {}),
        ("samples", {"samples": 300}),
        ("n", {"n": 100}),
    ):
        with _timed(waits, label):
            lte.simulate(case.problem(), **options | more)
    if name == "valley":
        with _timed(waits, "number"):
            lte.simulate(valley(0.6), **options)
    return waits


def solving(name: str) -> Waits:
    case, waits = CASES[name], Waits()
    options = {"t1": case.t1, "tolerance": case.tolerance, "key": jax.random.key(0)}
    scale = 200 if name == "valley" else 1
    for label, power in ("first", 1), ("again", 1), ("other", 2):
        with _timed(waits, label):
            lte.solve(
                case.problem(),
                lambda u, grid, k=power: scale * grid.mean((u / scale) ** k).sum(),
                **options,
            )
    return waits


@section
def waits() -> None:
    """In units of the first call of a hand-written clipped Euler scan"""
    for name in CASES:
        unit, simulated, solved = (anew(x, name) for x in (by_hand, simulating, solving))
        print(f"  {name}: the unit is {unit['unit']:.2f} s")
        for label, found, key, target in (
            ("the first simulate", simulated, "first", "<= 2"),
            ("the first solve", solved, "first", "<= 8"),
            ("solve for another statistic", solved, "other", "<= 4"),
        ):
            seconds = f"{found[key]:.2f} s; {found['again']:.2f} s when all is compiled"
            report(f"  {label}", found[key] / unit["unit"], target, seconds)
        for other, most in ("number", 0), ("samples", 0), ("n", 1):
            if other in simulated:
                report(
                    f"  programs for another {other}",
                    simulated[f"programs for {other}"],
                    f"<= {most}",
                )


# Tolerances that take a quarter of a minute or so.
_TIGHT = {"valley": 0.12, "Allen-Cahn": 1.5e-4, "front": 0.006, "towns": 4e-4}
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}


def forecasting(name: str, seed: int, seconds: float) -> Waits:
    """The wait, and that which the warning foretells if `solve` gives up."""
    case, waits = CASES[name], Waits()
    options = {"t1": case.t1, "tolerance": _TIGHT[name], "key": jax.random.key(seed)}
    with warnings.catch_warnings(record=True, action="always") as caught, _timed(waits, "wait"):
        lte.solve(
            case.problem(), lambda u, grid: grid.mean(u).sum(), max_seconds=seconds, **options
        )
    for said in re.finditer(r"take about ([\d.]+) (\w+)", " ".join(str(x.message) for x in caught)):
        waits["foretold"] = float(said[1]) * _UNITS[said[2]]
    return waits


@section
def forecasts() -> None:
    """What `solve` foretells when it is given 5 seconds, over the wait that it then needs"""
    for name, seed in itertools.product(CASES, range(3)):
        brief, whole = (anew(forecasting, name, seed, x, repeats=1) for x in (5, 900))
        ratio = brief.get("foretold", brief["wait"]) / whole["wait"]
        detail = f"{ratio:.2f} of {whole['wait']:.0f} s, said after {brief['wait']:.1f} s"
        report(f"{name}, key {seed}: off by", max(ratio, 1 / ratio), "<= 3", detail)


_GRID = {"attack": np.linspace(1, 4, 8), "death": np.linspace(0.2, 0.7, 6)}
_SCAN = {"n": 64, "t1": 20, "samples": 32}


def scanning() -> Waits:
    key, waits = jax.random.key(0), Waits()
    with _timed(waits, "first"):
        lte.scan(lte.presets.predator_prey(), lambda u: u.mean(axis=1), _GRID, key=key, **_SCAN)
    return waits


def scanning_in_numpy() -> Waits:
    """At a step whose error in the means is a few percent."""
    attack, death = (x.reshape(-1, 1, 1).astype("f") for x in np.meshgrid(*_GRID.values()))
    random, dx, dt, waits = np.random.default_rng(0), 32 / _SCAN["n"], 0.02, Waits()
    with _timed(waits, "first"):
        u = np.multiply.outer([0.5, 0.2], np.ones((48, _SCAN["samples"], _SCAN["n"]))).astype("f")
        for _ in range(round(_SCAN["t1"] / dt)):
            growth = u * np.stack([1 - u[0] - attack * u[1], attack * u[0] - death])
            spread = (np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)) / dx**2
            kicks = np.sqrt(u * (dt / dx)) * random.standard_normal(u.shape, "f") / 2
            u = np.maximum(u + (growth + spread) * dt + kicks, 0)
    return waits


def training(is_by_hand: bool) -> Waits:
    key, waits = jax.random.key(0), Waits()
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=key)
    case = CASES["front"]._replace(t1=1.0, steps=16)

    def loss(network: eqx.nn.MLP) -> jax.Array:
        def drift(u: jax.Array) -> jax.Array:
            return u * (1 - u) * network(u)

        if is_by_hand:
            change = _on_line(jnp.vectorize(drift), lambda u: u * (1 - u) / 2, 0.5, 1, "reflect")
            return (_scanned(change, jnp.full((32, 33), 0.3), key, case) ** 2).mean()
        model = lte.CustomModel(drift, "u (1 - u)", (0, 1), 0.5)
        problem = lte.Problem(model, 0.3, lte.Neumann(), 16)
        stepper = lte.Stepper(problem, n=32, dt=1 / 16, scheme="lte-split")
        return (stepper.advance(stepper.init(32), 0, 1, key) ** 2).mean()

    with _timed(waits, "first"):
        jax.block_until_ready(eqx.filter_jit(eqx.filter_grad(loss))(network))
    return waits


@section
def other_waits() -> None:
    """A scan and a training step, over what one would write by hand"""
    for label, ours, theirs, target in (
        ("48 points of predators and prey", (scanning,), (scanning_in_numpy,), "<= 1"),
        ("the first step for a neural drift", (training, False), (training, True), "<= 4"),
    ):
        seconds = [anew(*call, repeats=1)["first"] for call in (ours, theirs)]
        report(label, seconds[0] / seconds[1], target, "{:.1f} against {:.1f} s".format(*seconds))
