"""The time to a tolerance: `solve` against other codes, and what the control costs."""

import functools
import itertools
import math
import os
import time
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlte as lte
from jaxlte._check.races import race
from jaxlte._plots.paths import save_figure

from .rivals import CODES, MODELS, T1, Case, best
from .timing import anew, report, section

_TARGETS = dict.fromkeys(["sem", "Diffrax", "py-pde", "plain scan"], "<= 0.001")
_TARGETS |= dict.fromkeys(["Crank-Nicolson", "matched"], "<= 0.00333")
_DRAWN = "Allen-Cahn", 1


def _statistic(u: jax.Array, grid: Any) -> jax.Array:
    return grid.at(u**2, [0.25, 0.5, 0.75]).mean()


def _solved(case: Case, tolerance: float, seed: int) -> tuple[Any, float]:
    began, problem = time.perf_counter(), MODELS[case[0]](case[1])
    answer = lte.solve(problem, _statistic, t1=T1, tolerance=tolerance, key=jax.random.key(seed))
    return answer, time.perf_counter() - began


def _timed(case: Case, tolerance: float) -> tuple[float, float, str]:
    """The mean, the seconds with everything compiled, and what it chose."""
    first = _solved(case, tolerance, 0)[1]
    runs = [_solved(case, tolerance, 0) for _ in range(3 if first < 20 else 1)]
    answer, seconds = runs[0][0], float(np.median([seconds for _, seconds in runs]))
    chosen = f"n = {answer.settings['n']}, {answer.stats['samples']:,} paths"
    return float(answer.mean[0]), seconds, f"{chosen}; {max(first - seconds, 0):.1f} s to compile"


def first_solve(case: Case) -> dict[str, float]:
    return {"seconds": _solved(case, 1e-4, 0)[1]}


@section
def accuracy() -> None:
    """`solve`'s time over each code's, for the mean of u² at three points. * is extrapolated"""
    for case in itertools.product(MODELS, (1, 2)):
        ours = {tolerance: _timed(case, tolerance) for tolerance in (1e-3, 1e-4)}
        reference = _solved(case, 7e-5 if case == ("Allen-Cahn", 2) else 2.5e-5, 1)[0]
        truth = float(reference.mean[0])
        print(f"  {case[0]}, noise {case[1]}: the reference is {str(reference).splitlines()[0]}")
        for tolerance, (mean, seconds, chosen) in ours.items():
            report(
                f"  seconds to {tolerance:g}",
                seconds,
                detail=f"off by {mean - truth:.1e}; {chosen}",
            )
        theirs = {name: best(case, name, truth, 1e-4) for name in CODES}
        for name, choice in theirs.items():
            report(
                f"  to 1e-4, {name}",
                ours[1e-4][1] / choice.seconds,
                _TARGETS.get(name, ""),
                str(choice),
            )
        wait = anew(first_solve, case, repeats=1)["seconds"]
        fastest = min(theirs[name].seconds for name in _TARGETS)
        report("  the best one over our whole wait", fastest / wait, ">= 50", f"{wait:.1f} s")
        report(
            "  the scheme's share: matched2 over matched",
            theirs["matched2"].seconds / theirs["matched"].seconds,
        )
        choice, name = min((best(case, name, truth, 1e-3), name) for name in _TARGETS)
        report(
            f"  to 1e-3, the best: {name}", ours[1e-3][1] / choice.seconds, "<= 0.333", str(choice)
        )
        two, theirs_alone = (
            best(case, x, truth, 1e-4, 1e5) for x in ("matched2", "Crank-Nicolson")
        )
        detail = f"n = {two.n} against {theirs_alone.n}*"
        report(
            "  a bias of 1e-4, matched2 over Crank-Nicolson",
            two.seconds / theirs_alone.seconds,
            "<= 0.1",
            detail,
        )
        if case == _DRAWN and (path := os.environ.get("JAXLTE_PICTURE")):
            _draw(truth, path)


def _draw(truth: float, path: str) -> None:
    figure, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
    tolerances = np.geomspace(3e-3, 3e-5, 5)
    for name in _TARGETS:
        seconds = [best(_DRAWN, name, truth, tolerance).seconds for tolerance in tolerances]
        ax.plot(seconds, tolerances, ":", label=name, linewidth=1.6)
    seconds = [_timed(_DRAWN, tolerance)[1] for tolerance in tolerances]
    ax.plot(seconds, tolerances, "o-", color="black", label="solve", linewidth=3)
    ax.set(xscale="log", yscale="log", xlabel="seconds on two CPU cores, compilation apart")
    ax.set_ylabel("whole error of the mean of u², at 95%")
    ax.set_title(
        "Allen–Cahn with noise 1, each code with its best grid, step and paths\n"
        "Dotted lines are extrapolated from shorter runs",
        fontsize="medium",
    )
    figure.legend(loc="outside right upper", frameon=False)
    save_figure(figure, path)


@section
def control() -> None:
    """A path with the control over one without, under matched2, and the variance that it saves"""
    ring = lte.Problem(
        lte.CustomModel("u(1-u)", "sqrt(u)", (0, math.inf), 0.3), 0.5, lte.Periodic(), 16
    )
    plane = lte.Problem(lte.Nagumo(0.25, 0.1), "0.5 + sin(x)/4", lte.Neumann(), (16, 16))
    cases = {
        "SIS, n = 16": (lte.presets.sis(), lambda u: u[8] ** 2, 16, T1, 100_000),
        "Allen-Cahn, noise 2, n = 64": (
            lte.presets.allen_cahn(2),
            lambda u: u[16] ** 2,
            64,
            T1,
            4000,
        ),
        "Allen-Cahn, n = 128": (lte.presets.allen_cahn(), lambda u: u[32] ** 2, 128, T1 / 8, 4000),
        "√u noise, the whole field, n = 64": (ring, lambda u: u, 64, 2, 20_000),
        "Nagumo on 64², the mean": (plane, jnp.mean, 64, 2, 400),
    }
    for name, (problem, fn, n, t1, samples) in cases.items():
        options = {
            "n": n,
            "t1": t1,
            "samples": samples,
            "scheme": "matched2",
            "key": jax.random.key(0),
        }
        runs = {
            flag: functools.partial(lte.expectation, problem, fn, control=flag, **options)
            for flag in (False, True)
        }
        t, (plain, controlled) = race(runs, 3), (np.mean(run().stderr) for run in runs.values())
        detail = f"the variance falls {(plain / controlled) ** 2:.3g} times"
        report(name, t[True] / t[False], "<= 3", detail)
