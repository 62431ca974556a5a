"""`solve`: a mean with a bound on its whole error."""

import inspect
import json
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._calls.describe import result_fields
from .._calls.long_runs import check_out, saved
from .._core import checks
from .._core.atomic import PathLike
from .._core.tracing import is_staging, numpy_rules
from .._ensemble.by_path_plan import posed_and_planned
from .._ensemble.layout import Devices, Layout, resolve_devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.schedule import Times
from .._models.reactions import Reactions
from .._problems.problem import (
    LATTICE,
    Intervals,
    Problem,
    is_lattice,
    is_noisy,
    node_names,
    start_axes,
)
from .._resolution.warning import warn
from .._results.answer import Answer
from .._results.runs import Source
from .._results.settings import describe_run
from .._schemes.splitting import Strang
from .climb import Clock, climb, excuse
from .coarsest import Size, coarsest, with_averaged_start
from .error_bound import Bound, Entries
from .grid_view import GridView
from .ladder import Ladder
from .rung import FEWEST_PATHS, Rung, Statistic, staged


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
            `at(values, x, y, z)`, and `integral(values)` and `mean(values)`, which also take
            ranges such as `x=(40, 50)`.
        tolerance: the error allowed, in the units of `fn`.
        n: a grid to take as given, as a lattice model must. The bound then covers only the step
            and the sampling.
        max_seconds: a tolerance that would take longer is given up early, with a warning. The
            answer then has a wider bound, and `converged` is false.

    The other arguments are those of `simulate`.
    """
    has_nodes = node_names(problem) is not None
    n, is_given = None if has_nodes else n, has_nodes or n is not None
    options = CallOptions(n, t1, 2, key, None, "matched2", ts, devices=devices)
    if isinstance(tolerance, dict) or np.ndim(tolerance):
        raise ValueError(
            "tolerance is one number for all entries; scale them inside fn to suit it."
        )
    tolerance = checks.positive("tolerance", tolerance)
    _check(problem, fn, options, is_given)
    check_out(out)
    if isinstance(problem.model, Reactions):
        # All levels take one law.
        plan = posed_and_planned(problem, options.replace(scheme=Strang()), {})[1]
        options = options.replace(scheme=Strang(reaction=plan.reaction))
    chosen = resolve_devices(options.devices)
    clock = Clock(Layout(chosen, len(chosen) > 1), checks.positive("max_seconds", max_seconds))
    # Room for the first paths of three levels.
    growth = 2 ** (np.size(problem.length) + 2)
    room = clock.budget / (growth**2 * (FEWEST_PATHS if is_noisy(problem) else 2))
    solved = problem if is_given else with_averaged_start(problem)
    size, is_seen = coarsest(
        solved, options, is_given, lambda domain: staged(fn, GridView(domain)), room
    )

    def build(size: Size) -> Rung:
        return Rung(solved, fn, options, size)

    form = "{percentage:3.0f}%|{bar}| {desc}{postfix} [{elapsed}<{remaining}]"
    with progress_bar(1.0, progress, bar_format=form) as bar:
        ladder = Ladder(build, size, bar)
        found, error, needed = climb(ladder, tolerance, clock)
        bar.total = bar.n
    # Levels that all miss a feature say nothing of the error.
    error = error if is_seen else np.full(error.shape, np.inf)
    if not (error <= tolerance).all():
        warn(excuse(ladder, tolerance, error, needed, clock))
    return saved(_answer(problem, options, ladder, found, error, tolerance), out)


def _check(problem: Problem, fn: Any, options: CallOptions, is_given: bool) -> None:
    if is_staging():
        raise ValueError("solve cannot be used inside jit; use expectation there.")
    checks.require_concrete("for solve, the problem or key", (problem, options.key))
    if not callable(fn) or not _takes_grid(fn):
        raise ValueError(
            f"fn must be a function fn(u, grid), as in grid.mean(u**2), got {fn!r:.80}."
        )
    if isinstance(options.ts, str):
        raise ValueError("solve chooses the steps itself, so ts must list the times.")
    if start_axes(problem) > (np.size(problem.length) if is_given else 0):
        raise ValueError(
            "u0 must suit every grid and path: give a number, a formula, a function or a Gridded "
            "map, or with n also one array of values at the nodes."
        )
    if not is_given and is_lattice(problem):
        raise ValueError(f"{LATTICE} Pass n, or give the problem a correlation.")


def _takes_grid(fn: Statistic) -> bool:
    """`jnp.mean` takes two arguments too, but its second is an axis."""
    try:
        return "axis" not in inspect.signature(fn).bind(None, None).arguments
    except TypeError:
        return False
    except ValueError:  # it has no signature
        return True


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
        {"n": x.run.builder.domain.space.n, "steps": x.size.steps, "samples": x.paths}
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
    mean, stderr, bounds, ts = finest.run.deliver((*trees, np.array(options.ts or [options.t1])))
    fields |= {
        "ts": ts,
        "_settings": json.dumps(settings),
        "_source": Source((problem, options.scheme)),
    }
    converged = bool((error <= tolerance).all())
    return Answer(mean=mean, stderr=stderr, error=bounds, converged=converged, **fields)
