"""Adding paths and levels until the bound is within the tolerance, or that proves out of reach."""

import math
import time

import numpy as np

from .._core.tracing import working_dtype
from .._ensemble.layout import Layout
from .error_bound import Bound, Entries
from .ladder import Ladder
from .planning import Plan, plan
from .rung import MOST_PATHS

# Nodes times steps in a second, on a core or an accelerator, until a run has been timed.
_RATES = {"cpu": 5e7}
_RATE_OF_ACCELERATOR = 2e9
# For a tolerance that is out of reach, up to this many seconds go into a looser one.
_CONSOLATION = 15
# An early variance is rough, so no round commits more than this many times the paths so far.
_MOST_GROWTH, _LEAST_GROWTH = 8, 1.15


class Clock:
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
        self.budget, self.consolation = (
            self.rate * seconds,
            self.rate * min(_CONSOLATION, seconds / 3),
        )

    def left(self, ladder: Ladder) -> float:
        """As work."""
        if not self._is_timed:
            return self.budget - ladder.work
        self.rate = next((rung.rate for rung in ladder.rungs if rung.rate), self.rate)
        return self.rate * (self.seconds - (time.perf_counter() - self._began))


def climb(ladder: Ladder, tolerance: float, clock: Clock) -> tuple[Bound, Entries, float]:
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
            # An erratic start projects badly, so a further level is tried while that is cheap.
            is_erratic = (found.shrinkage < 4).any() or hidden.any()
            if is_erratic and costs.least * costs.work[0] * costs.growth < clock.consolation:
                ladder.refine()
                hidden = 0 * hidden
                continue
            needed = best.work
            stop = ladder.work + max(min(clock.consolation, clock.left(ladder)), 0)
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


def excuse(ladder: Ladder, tolerance: float, error: Entries, needed: float, clock: Clock) -> str:
    said = f"solve reached an error of {error.max():.2g}, and not the tolerance {tolerance:g}. "
    if tolerance < (least := 5 * ladder.rounding.max()):
        remedy = "enable float64 (jax_enable_x64), or " * (working_dtype() == np.float32)
        cost = f" Even that would take {_duration(needed / clock.rate)}." if needed else ""
        return said + f"Rounding makes it unsafe below {least:.1g}: {remedy}loosen it.{cost}"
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
