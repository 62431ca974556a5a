"""Whole numbers, against rebop and against NumPy's Euler-multinomial steps."""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxlte as lte
from jaxlte._check.races import Run, race
from jaxlte._core import bits
from jaxlte._core.compiler import compiled, cpu_cores
from jaxlte._core.tracing import numpy_rules
from jaxlte._random.streams import Stream
from jaxlte._random.whole_draws import binomial

from .timing import anew, peak_memory, report, section

_PATHS, _PEAK = 10_000, 100
_SEIR = "N = S + E + I + R; S + I -> E + I : 0.4 S I / N; E -> I : 0.25 E; I -> R : 0.2 I"


def _run(problem: lte.Problem, samples: int = _PATHS, **options: object) -> Run:
    return lambda: lte.simulate(problem, samples=samples, key=jax.random.key(0), **options).us


def _exact_sir() -> None:
    import rebop

    theirs = rebop.Gillespie()
    theirs.add_reaction(1e-4, ["S", "I"], ["I", "I"])
    theirs.add_reaction(0.01, ["I"], ["R"])
    theirs.gillespie.set_init(start := {"S": 999, "I": 1, "R": 0})

    def by_rebop() -> None:
        """One core's share of the paths, and without the dataset that its `run` makes of each."""
        for seed in range(_PATHS // cpu_cores()):
            theirs.gillespie.run(250, 1, params={}, seed=seed, sparse=None, var_names=None)

    model = lte.Reactions("S + I -> 2 I : 1e-4 S I; I -> R : 0.01 I")
    ours = _run(lte.Problem(model, start, network=lte.Network.single()), t1=250)
    _report("exact SIR, over rebop", race({"ours": ours, "theirs": by_rebop}), "<= 1")


def _report(measure: str, seconds: dict[str, float], target: str) -> None:
    detail = "{ours:.3g} against {theirs:.3g} s".format(**seconds)
    report(measure, seconds["ours"] / seconds["theirs"], target, detail)


def _towns(count: int) -> np.ndarray:
    """A ring, on which each sends a hundredth of its people a day to its four nearest."""
    near = sum(np.roll(np.eye(count), k, axis=1) for k in (-2, -1, 1, 2))
    return 0.0025 * near * (count > 1)


def _start(towns: int, people: int) -> np.ndarray:
    cases = 100 * (np.arange(towns) == 0)
    return np.array([people - cases, 0 * cases, cases, 0 * cases])


def _seir(towns: int, people: int) -> lte.Problem:
    model = lte.Reactions(_SEIR, species=list("SEIR"))
    return lte.Problem(model, _start(towns, people), network=lte.Network(_towns(towns)))


def _euler(towns: int, people: int, steps: int, paths: int, taken: int = 0) -> np.ndarray:
    """With no paths it gives the steps' means. `taken` cuts the run short."""
    random, dt = np.random.default_rng(0), _PEAK / steps
    draw: Callable = random.binomial if paths else np.multiply
    u = np.repeat(_start(towns, people)[..., None], paths or 1, -1) * (1 if paths else 1.0)
    for _ in range(taken or steps):
        hazards = 0.4 * u[2] / u.sum(axis=0), 0.25, 0.2
        for row, moved in enumerate(
            [draw(u[k], -np.expm1(-dt * x)) for k, x in enumerate(hazards)]
        ):
            u[row] -= moved
            u[row + 1] += moved
        if towns > 1:
            leaving = draw(u, -np.expm1(-0.01 * dt))
            u -= leaving
            for left, shift in zip((4, 3, 2, 1), (-2, -1, 1, 2), strict=True):
                part = draw(leaving, 1 / left) if left > 1 else leaving
                u, leaving = u + np.roll(part, shift, axis=1), leaving - part
    return u


def _fewest(error: Callable[[int], float]) -> int:
    """Steps for 1%, to within a fifth, and with no more error at the next two counts."""
    counts = [2 * round(8 * 1.2**k) for k in range(48)]
    return next(x for k, x in enumerate(counts) if max(map(error, counts[k : k + 3])) <= 0.01)


def _steps_for_one_percent(towns: int, people: int, paths: int) -> tuple[int, int]:
    """Ours and Euler's, for the mean of all the infectious near their peak."""
    truth = (
        2 * _euler(towns, people, 40_000, 0)[2].sum() - _euler(towns, people, 20_000, 0)[2].sum()
    )
    theirs = _fewest(lambda steps: abs(_euler(towns, people, steps, 0)[2].sum() / truth - 1))

    def mean(steps: int) -> float:
        run = _run(_seir(towns, people), paths, t1=_PEAK, dt=_PEAK / steps, scheme="lte-split")
        return float(run()[:, 0, 2].sum(axis=-1).mean())

    fine = mean(1000)
    return _fewest(functools.cache(lambda steps: abs(mean(steps) / fine - 1))), theirs


def _large_seir() -> None:
    ours, theirs = _steps_for_one_percent(1, 10**6, _PATHS)
    runs = {
        "ours": _run(_seir(1, 10**6), t1=_PEAK, dt=_PEAK / ours, scheme="lte-split"),
        "theirs": lambda: _euler(1, 10**6, theirs, _PATHS),
    }
    _report(f"SEIR of a million: {ours} steps, over NumPy's {theirs}", race(runs, 3), "<= 0.033")


@numpy_rules()
def _binomials(n: jax.Array, p: jax.Array) -> jax.Array:
    """In batches such as a run has."""
    stream = Stream.over(bits.path_keys(jax.random.key(0), jnp.arange(len(n))), p[None])
    return jax.lax.map(lambda draw: binomial(stream, draw, n, p, 1 - p), jnp.arange(256))


def _draws() -> None:
    random, draw = np.random.default_rng(0), compiled(_binomials, "cpu", False)
    for mean in 0.01, 1, 9, 30, 1e3, 1e6:
        # As in a run, each lane has its own numbers.
        n = random.integers(10**7, 2 * 10**7, 4096, np.int32)
        p, many = np.float32(mean / n), np.tile(n, (256, 1))
        runs = {
            "ours": lambda n=n, p=p: draw(n, p),
            "theirs": lambda n=many, p=p: random.binomial(n, p),
        }
        _report(f"a million binomials of the mean {mean:g}, on one core", race(runs), "<= 0.33")


def on_towns(steps: int, is_ours: bool) -> dict[str, float]:
    began = time.perf_counter()
    if is_ours:
        _run(_seir(30, 10**5), 1000, t1=_PEAK, dt=_PEAK / steps)().block_until_ready()
    else:
        _euler(30, 10**5, steps, 1000)
    return {"wait": time.perf_counter() - began}


def _chain(reactions: int) -> lte.Problem:
    lines = (f"X{k} -> X{(k + 1) % reactions} : X{k}" for k in range(reactions))
    return lte.Problem(lte.Reactions("\n".join(lines)), 1000, network=lte.Network.single())


def for_memory(steps: int) -> None:
    _run(_seir(1, 10**6), 256, t1=_PEAK, dt=_PEAK / steps, scheme="lte-split")()


@section
def counts() -> None:
    """Reactions with 10,000 paths"""
    _exact_sir()
    _draws()
    _large_seir()
    steps = _steps_for_one_percent(30, 10**5, 128)
    waits = (anew(on_towns, x, x == steps[0], repeats=1)["wait"] for x in steps)
    label = "SEIR on 30 towns, whole wait: {} steps, over NumPy's {}".format(*steps)
    _report(label, dict(zip(("ours", "theirs"), waits, strict=True)), "<= 0.5")
    options = {"t1": 20, "dt": 0.25, "scheme": "lte-split"}
    for what, runs in (
        ("nodes", [_run(_seir(k, 10**5), 64, **options) for k in (30, 300)]),
        ("reactions", [_run(_chain(k), **options) for k in (4, 40)]),
    ):
        _report(f"ten times the {what}", race({"theirs": runs[0], "ours": runs[1]}, 3), "<= 12")
    few, many = (
        peak_memory(f"from benchmarks.counts import *\nfor_memory({k})") for k in (1000, 10_000)
    )
    report("peak memory at ten times the steps", many / few, "<= 1.1")
