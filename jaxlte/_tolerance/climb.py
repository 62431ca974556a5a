"""Adding paths and levels until the bound is within the tolerance, or that proves out of reach."""

import math
import time

import numpy as np

from .._core.tracing import working_dtype
from .._ensemble.layout import Layout
from .error_bound import Bound, Entries
from .ladder import Ladder
from .planning import Plan, plan
from .rung import FEWEST_PATHS, MOST_PATHS

# Nodes times steps in a second, on a core or an accelerator, until a run has been timed.
_RATES = {"cpu": 1e8}
_RATE_OF_ACCELERATOR = 2e9
# For a tolerance that is out of reach, up to this many seconds go into a looser one.
_CONSOLATION = 15
# Seconds that it takes to compile a level, and its control.
_COMPILING, _COMPILING_CONTROL = 1.0, 0.25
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
        self.budget, self._slow_rate = self.rate * seconds, self.rate / 2
        # Not by the clock, so that the same key gives the same answer.
        self.compiling = self.rate * _COMPILING
        self.compiling_control = self.rate * _COMPILING_CONTROL

    @property
    def consolation(self) -> float:
        return min(self.rate, self._slow_rate) * min(_CONSOLATION, self.seconds / 3)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def work_of(self, plan: Plan) -> float:
        """With its compilation, at the rate that has been measured."""
        return plan.sampling.sum() + plan.more_levels * _COMPILING * self.rate

    def left(self, ladder: Ladder) -> float:
        """As work."""
        if not self._is_timed:
            return self.budget - ladder.work
        self.rate = next((rung.rate for rung in ladder.rungs if rung.rate), self.rate)
        return self.rate * (self.seconds - self.elapsed)


def climb(ladder: Ladder, tolerance: float, clock: Clock) -> tuple[Bound, Entries, float]:
    """The last bound, its whole error, and the work that the tolerance would take if given up."""
    if needed := _first_levels(ladder, tolerance, clock):
        found = ladder.bound(tolerance)
        return found, found.error, needed
    stop, checked, hidden = math.inf, 0, 0 * ladder.rounding
    aim = np.maximum(tolerance, 5 * ladder.rounding)
    while True:
        found, costs = ladder.bound(tolerance), ladder.costs(tolerance, clock.compiling)
        is_over = ladder.work >= stop
        if is_over or checked == len(ladder.rungs) or (found.error + ladder.rounding <= aim).all():
            # The check runs one path on the next level, which is dear only if there is no noise.
            checking = costs.work[0] * costs.growth
            is_dear = 2 * checking > max(clock.left(ladder), clock.consolation)
            if is_dear and checked != len(ladder.rungs):
                return found, np.full(found.mean.shape, np.inf), checking
            hidden, checked = ladder.hidden(found), len(ladder.rungs)
        error = found.error + hidden + ladder.rounding
        ladder.bar.set_description_str(f"error {error.max():.2g}", refresh=False)
        if (error <= aim).all():
            return found, error, 0.0
        best, left = plan(found, hidden, costs, aim - ladder.rounding), clock.left(ladder)
        # Even when time is up, as a forecast without the control may be a hundred times too long.
        if _expand_controls(
            ladder, best, clock.compiling_control, max(left / 4, clock.consolation)
        ):
            continue
        # No control helps a statistic that counts, so its paths are most of the cost.
        is_counted = ladder.rungs[0].is_noisy and not ladder.rungs[0].responses.to_free.all()
        if is_counted and min(best.work, left) > 2 * clock.compiling and ladder.coarsen():
            continue
        if clock.work_of(best) <= left and best.paths.max() <= MOST_PATHS:
            stop = math.inf
        elif is_over:
            return found, error, clock.work_of(best)
        else:
            # The first paths forecast badly. So work goes on for a while, towards a looser
            # tolerance, and the true one is planned again after each round.
            is_erratic = (found.shrinkage < 4).any() or hidden.any()
            is_cheap = costs.next_level < min(clock.consolation, left)
            if stop == math.inf and is_erratic and is_cheap:
                ladder.refine()
                hidden = 0 * hidden
                continue
            stop, looser = min(stop, ladder.work + max(min(clock.consolation, left), 0)), aim
            while clock.work_of(best) > min(stop - ladder.work, left) and (looser < error).any():
                looser = looser * 1.25
                best = plan(found, hidden, costs, looser - ladder.rounding)
            if (error <= looser).all() or not best.work:
                stop = 0
                continue
        ladder.bar.total = ladder.bar.n + best.work + 1
        if best.more_levels:
            ladder.refine()
            hidden = 0 * hidden
        else:
            _add_paths(ladder, best)


def _first_levels(ladder: Ladder, tolerance: float, clock: Clock) -> float:
    """Look at three. If they are out of reach, give the work that they would take; else 0."""
    is_brief = ladder.coarsest.finer(2).work * FEWEST_PATHS < clock.consolation / 4
    ladder.refine(3 if is_brief else 1)
    while len(ladder.rungs) < 3:
        costs = ladder.costs(tolerance, clock.compiling)
        if costs.next_level > 2 * clock.budget:
            return costs.next_level * costs.growth ** (2 - len(costs.work))
        ladder.refine()
    return 0.0


def _expand_controls(ladder: Ladder, best: Plan, compiling: float, room: float) -> bool:
    """On each level whose paths would take longer than compiling it.

    Before a finer level is paid for, all take it: the scatter may only have looked like a bias.
    """
    sampling = (
        np.full(len(ladder.rungs), best.sampling.sum()) if best.more_levels else best.sampling
    )
    pairs = zip(ladder.rungs[:4], sampling, strict=False)
    chosen = [x for x, work in pairs if compiling + x.expanding < min(work, room)]
    for rung in chosen:
        rung.expand()
    ladder.look_at(chosen)
    return bool(chosen)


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
        cost = f"at least {_duration(max(clock.elapsed + needed / clock.rate, clock.seconds))}"
        return (
            said
            + f"Grids that resolve the problem would take {cost}. Raise max_seconds, or pass n."
        )
    if math.isinf(needed):
        return said + "The levels do not converge; check that fn means the same on every grid."
    cost = _duration(clock.elapsed + needed / clock.rate)
    return said + f"That would take {cost}. Loosen it, or raise max_seconds."


def _duration(seconds: float) -> str:
    units = ("years", 3.15e7), ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    unit, size = next((pair for pair in units if seconds >= 2 * pair[1]), units[-1])
    return f"about {float(f'{seconds / size:.2g}'):g} {unit}"
