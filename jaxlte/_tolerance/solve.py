"""`solve`: a mean with a bound on its whole error."""

import inspect
import json
import math
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._calls.describe import result_fields
from .._calls.long_runs import saved
from .._core import checks
from .._core.atomic import PathLike, check_writable
from .._core.tracing import is_staging, numpy_rules, to_working, working_dtype
from .._ensemble.layout import Devices, Layout, resolve_devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.schedule import Times
from .._equation.gridded import is_map
from .._equation.problem import Intervals, Problem, grid_of
from .._resolution.warning import warn
from .._results.answer import Answer
from .._results.runs import Source
from .._results.settings import describe_run
from .coarsest import Size, coarsest, is_noisy
from .error_bound import Bound, Entries
from .ladder import Ladder
from .planning import Plan, plan
from .rung import FEWEST_PATHS, MOST_PATHS, Rung, Statistic, staged
from .start_means import start_jumps, with_cell_means

# Nodes times steps in a second, on a core or an accelerator, until a run has been timed.
_RATES = {"cpu": 5e7}
_RATE_OF_ACCELERATOR = 2e9
# For a tolerance that is out of reach, this share of the time goes into a looser one.
_CONSOLATION = 0.01
# An early variance is rough, so no round commits more than this many times the paths so far.
_MOST_GROWTH, _LEAST_GROWTH = 8, 1.15


@numpy_rules()
def solve(
    problem: Problem,
    fn: Statistic,
    *,
    t1: float = 1.0,
    tolerance: float,
    key: PRNGKeyArray,
    ts: Times = None,
    n: Intervals | None = None,
    devices: Devices = None,
    progress: bool = False,
    max_seconds: float = 900.0,
    out: PathLike | None = None,
) -> Answer:
    """E[fn(u, grid)] at the saved times, with a 95% bound on the whole error of each entry.

    It chooses the grid, the step and the paths, and refines until that bound is within `tolerance`.

    Args:
        fn: a statistic that means the same on every grid. `grid` has `xs`, `ys`, `zs` and `cells`,
            and `integral(values)`, `mean(values)` and `at(values, x, y, z)`.
        tolerance: the error allowed, in the units of `fn`.
        n: a grid to take as given, as a lattice model must. The bound then covers only the step
            and the sampling.
        max_seconds: a tolerance that would take longer is given up early, with a warning. The
            answer then has a wider bound, and `converged` is false.

    The other arguments are those of `simulate`.
    """
    options = CallOptions(2 if n is None else n, t1, 2, key, None, "matched2", ts, devices=devices)
    tolerance = checks.positive("tolerance", tolerance)
    _check(problem, fn, options, n)
    if out is not None:
        check_writable(out)
    chosen = resolve_devices(options.devices)
    clock = _Clock(Layout(chosen, len(chosen) > 1), checks.positive("max_seconds", max_seconds))
    has_jump = n is None and start_jumps(problem)
    # Room for the first paths of three levels.
    growth = 2 ** (np.size(problem.length) + 2)
    room = clock.budget / (growth**2 * (FEWEST_PATHS if is_noisy(problem) else 2))
    size, is_seen = coarsest(problem, options, n, has_jump, lambda domain: staged(fn, domain), room)

    def build(size: Size) -> Rung:
        return Rung(with_cell_means(problem, size.n) if has_jump else problem, fn, options, size)

    form = "{percentage:3.0f}%|{bar}| {desc}{postfix} [{elapsed}<{remaining}]"
    with progress_bar(1.0, progress, bar_format=form) as bar:
        ladder = Ladder(build, size, bar)
        found, error, needed = _climb(ladder, tolerance, clock)
        bar.total = bar.n
    # Levels that all miss a feature say nothing of the error.
    error = error if is_seen else np.full(error.shape, np.inf)
    if not (error <= tolerance).all():
        warn(_excuse(ladder, tolerance, error, needed, clock))
    return saved(_answer(problem, options, ladder, found, error, tolerance), out)


def _check(problem: Problem, fn: Any, options: CallOptions, n: Intervals | None) -> None:
    grid_of(problem, options.n)
    if is_staging():
        raise ValueError("solve cannot be used inside jit; use expectation there.")
    checks.require_concrete("for solve, the problem or key", (problem, options.key))
    if not callable(fn) or not _takes_grid(fn):
        raise ValueError(
            f"fn must be a function fn(u, grid), as in grid.mean(u**2), got {fn!r:.80}."
        )
    if isinstance(options.ts, str):
        raise ValueError("solve chooses the steps itself, so ts must list the times.")
    ndim = np.size(problem.length)
    axes = 0 if callable(problem.u0) or is_map(problem.u0) else np.ndim(problem.u0)
    if axes > (0 if n is None else ndim):
        raise ValueError(
            "u0 must suit every grid and path: give a number, a formula, a function or a Gridded "
            "map, or with n also one array of values at the nodes."
        )
    if n is None and ndim > 1 and problem.correlation is None and is_noisy(problem):
        raise ValueError(
            "in two and three dimensions white noise gives a lattice model, which has no limit as "
            "the grid is refined. Pass n, or give the problem a correlation."
        )


def _takes_grid(fn: Statistic) -> bool:
    """`jnp.mean` takes two arguments too, but its second is an axis."""
    try:
        return "axis" not in inspect.signature(fn).bind(None, None).arguments
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return True


class _Clock:
    """The time allowed, and how much work that is."""

    def __init__(self, layout: Layout, seconds: float) -> None:
        # Several hosts must decide alike, so they cannot go by their own clocks.
        self._is_timed, self._began, self.seconds = (
            not layout.spans_hosts,
            time.perf_counter(),
            seconds,
        )
        self.rate = (
            _RATES.get(layout.platform, _RATE_OF_ACCELERATOR) * layout.width * layout.threads
        )
        self.budget = self.rate * seconds

    def left(self, ladder: Ladder) -> float:
        """As work."""
        if not self._is_timed:
            return self.budget - ladder.work
        self.rate = next((rung.rate for rung in ladder.rungs if rung.rate), self.rate)
        return self.rate * (self.seconds - (time.perf_counter() - self._began))


def _climb(ladder: Ladder, tolerance: float, clock: _Clock) -> tuple[Bound, Entries, float]:
    """The last bound, its whole error, and the work that the tolerance would take if given up."""
    ladder.refine()
    while len(ladder.rungs) < 3:
        costs = ladder.costs(tolerance)
        if costs.least * costs.work[0] * costs.growth > 2 * clock.budget:
            found = ladder.bound(tolerance)
            return (
                found,
                found.error,
                costs.least * costs.work[0] * costs.growth ** (3 - len(costs.work)),
            )
        ladder.refine()
    needed, stop, checked, hidden = 0.0, math.inf, 0, 0 * ladder.rounding
    aim = np.maximum(tolerance, 5 * ladder.rounding)
    while True:
        found, costs = ladder.bound(tolerance), ladder.costs(tolerance)
        is_over = ladder.work >= stop
        if is_over or checked == len(ladder.rungs) or (found.error + ladder.rounding <= aim).all():
            hidden, checked = ladder.hidden(found), len(ladder.rungs)
        error = found.error + hidden + ladder.rounding
        ladder.bar.set_description_str(f"error {error.max():.2g}", refresh=False)
        if is_over or (error <= aim).all():
            return found, error, needed
        best = plan(found, hidden, costs, aim - ladder.rounding)
        if not needed and (best.work > clock.left(ladder) or best.paths.max() > MOST_PATHS):
            needed = best.work
            stop = ladder.work + max(min(_CONSOLATION * clock.budget, clock.left(ladder)), 0)
        if needed:
            while best.work > stop - ladder.work and (aim < error).any():
                aim = aim * 1.25
                best = plan(found, hidden, costs, aim - ladder.rounding)
            if (error <= aim).all() or not best.work:
                stop = 0
                continue
        ladder.bar.total = ladder.bar.n + best.work + 1
        if best.more_levels:
            ladder.refine()
            hidden = 0 * hidden
        else:
            _add_paths(ladder, best)


def _add_paths(ladder: Ladder, best: Plan) -> None:
    for rung, paths in zip(ladder.rungs[:4], best.paths, strict=False):
        # If the plan asks for nothing, the bound has missed by chance.
        if paths > rung.paths or not best.work:
            ladder.sample(
                rung, np.clip(paths, _LEAST_GROWTH * rung.paths, _MOST_GROWTH * rung.paths)
            )


def _excuse(ladder: Ladder, tolerance: float, error: Entries, needed: float, clock: _Clock) -> str:
    said = f"solve reached an error of {error.max():.2g}, and not the tolerance {tolerance:g}. "
    if tolerance < (least := 5 * ladder.rounding.max()):
        remedy = "enable float64 (jax_enable_x64), or " * (working_dtype() == np.float32)
        cost = f" Even that would take {_duration(needed / clock.rate)}." if needed else ""
        return said + f"Rounding allows no less than {least:.1g}: {remedy}loosen it.{cost}"
    if math.isinf(error.max()):
        cost = f"at least {_duration(max(needed / clock.rate, clock.seconds))}"
        return (
            said
            + f"Grids that resolve the problem would take {cost}. Raise max_seconds, or pass n."
        )
    if math.isinf(needed):
        return said + "The levels do not converge; check that fn means the same on every grid."
    return (
        said + f"That would take {_duration(needed / clock.rate)}. Loosen it, or raise max_seconds."
    )


def _duration(seconds: float) -> str:
    units = ("years", 3.15e7), ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), units[-1])
    return f"about {float(f'{seconds / size:.2g}'):g} {unit}"


def _answer(
    problem: Problem,
    options: CallOptions,
    ladder: Ladder,
    found: Bound,
    error: Entries,
    tolerance: float,
) -> Answer:
    finest = ladder.rungs[0]
    counts = np.sum([rung.runner.counts for rung in ladder.rungs], axis=0).tolist()
    fields = result_fields(finest.run, finest.paths, counts)
    levels = [
        {"n": x.run.builder.domain.grid.n, "steps": x.size.steps, "samples": x.paths}
        for x in ladder.rungs[::-1]
    ]
    # The problem and the key as they were given, and not as the finest level had them.
    settings = json.loads(fields["_settings"]) | describe_run(problem, options.key)[0]
    settings |= {
        "is_default_dt": True,
        "dt_reason": "tolerance",
        "tolerance": tolerance,
        "is_grid_given": finest.size.is_grid_given,
        "is_extrapolated": bool(found.is_extrapolated.any()),
        "levels": levels,
    }
    trees = map(finest.tree_of, (found.mean, found.stderr, error))
    mean, stderr, bounds, ts = jax.device_put(
        to_working((*trees, np.array(options.ts or [options.t1])))
    )
    fields |= {
        "ts": ts,
        "_settings": json.dumps(settings),
        "_source": Source((problem, options.scheme)),
    }
    converged = bool((error <= tolerance).all())
    return Answer(mean=mean, stderr=stderr, error=bounds, converged=converged, **fields)
