"""The levels of one `solve`, and the bound that they give together."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.tracing import working_dtype
from .._domains.grid_space import OutsideError
from .._ensemble.flight import in_flight
from .._expression.timed import depends_on_time
from . import edges
from .coarsest import Size
from .error_bound import Bound, Entries, Reading, bound
from .planning import Costs
from .rung import Rung, fewest_paths

T = TypeVar("T")

# A noiseless run may always take this much work in so many steps, and have this many nodes.
# The steps are prime, and so end elsewhere than those of any level.
_FREE_WORK, _FREE_STEPS, _MOST_NODES = 2**25, 2039, 2**22
# An event that no path has shown may still have the chance of about this many paths.
_UNSEEN = 1.5


@dataclasses.dataclass
class Ladder:
    """Runs at the sizes `coarsest.finer(k)`, each with paths of its own."""

    build: Callable[[Size], Rung]
    coarsest: Size
    bar: Any
    rungs: list[Rung] = dataclasses.field(default_factory=list)  # the finest first
    _built: dict[Size, Rung] = dataclasses.field(default_factory=dict)
    _shares: dict[Size, Any] = dataclasses.field(default_factory=dict)

    def _rung(self, size: Size) -> Rung:
        if size not in self._built:
            self._built[size] = self.build(size)
        return self._built[size]

    def refine(self, levels: int = 1) -> None:
        for _ in range(levels):
            rung = self._rung(self.rungs[0].size.finer() if self.rungs else self.coarsest)
            shapes = [jax.tree.map(np.shape, x.function.shapes) for x in (rung, *self.rungs[:1])]
            if shapes[0] != shapes[-1]:
                raise ValueError(
                    f"fn returns the shape {shapes[1]} on one grid and {shapes[0]} on the next, "
                    "but it must mean the same on all. Use grid.at with fixed points, grid.mean or "
                    "grid.integral; or pass n."
                )
            self.rungs.insert(0, rung)
        self.look_at(self.rungs[:levels])

    def coarsen(self) -> bool:
        """Add a fourth level below the others, if there can be one.

        The error of first order can then be read from cheap levels, with a quarter of the paths.
        """
        size = self.coarsest.coarser()
        if len(self.rungs) != 3 or size.is_grid_given or min(size.n) < 4 or size.steps < 4:
            return False
        run = self.rungs[0].run
        if depends_on_time(run.job.parts) or run.builder.domain.problem.events:
            return False  # its steps would not meet the jumps
        try:
            self.rungs.append(self._rung(size))
        except OutsideError:
            return False
        self.look_at(self.rungs[-1:])
        return True

    def look_at(self, rungs: list[Rung]) -> None:
        """Take their first paths."""
        self._compiling(Rung.start, rungs)
        for rung in rungs[::-1]:
            self.sample(rung, fewest_paths(rung.size) if rung.is_noisy else 2)

    def _compiling(self, call: Callable[[Rung], T], rungs: list[Rung]) -> list[T]:
        """Side by side if each has a program of its own, as XLA leaves Python free meanwhile."""
        # Always in a thread, whose settings of JAX are those under which the paths will run.
        groups = [[rung] for rung in rungs] if self.coarsest.is_grid_given else [rungs]
        found: list[T] = []
        for group in groups:
            with in_flight(call, group, self.rungs[0].run.layout) as results:
                found += results
        return found

    def sample(self, rung: Rung, paths: float) -> None:
        stages = max(int(rung.run.job.legs.end[-1]), 1)
        self.bar.set_postfix_str(f"n = {rung.run.builder.domain.space.n}", refresh=False)
        rung.sample(paths, lambda done, *_: self.bar.update(done * rung.size.work / stages))
        if not (np.isfinite(rung.mean).all() and np.isfinite(rung.stderr).all()):
            raise ValueError(
                "fn gave NaN or infinite values. Outside a mask u is NaN, so there use grid.mean, "
                "grid.integral or grid.at."
            )

    @property
    def work(self) -> float:
        return sum((rung.paths + rung.dropped) * rung.size.work for rung in self.rungs)

    @property
    def rounding(self) -> Entries:
        """The least error that this precision allows."""
        return 8 * np.finfo(working_dtype()).eps * abs(self.rungs[0].mean)

    def _unseen(self, rung: Rung, tolerance: float) -> Entries:
        """The size of a change that no path has shown, where all have given one value."""
        if not rung.is_noisy or rung.stderr.all():
            return np.zeros(rung.mean.shape)
        is_smooth, is_free = rung.responses
        is_certain = rung.is_start | (is_smooth & ~is_free)
        size = np.where(rung.mean, abs(rung.mean), 1)
        size = np.where(is_smooth, np.minimum(size, 1e4 * tolerance), size)
        return size * ((rung.stderr == 0) & ~is_certain)

    def bound(self, tolerance: float) -> Bound:
        means = np.array([rung.mean for rung in self.rungs])
        stderrs = np.array(
            [x.stderr + _UNSEEN * self._unseen(x, tolerance) / x.paths for x in self.rungs]
        )
        if len(means) > 2:
            return bound(means, stderrs)
        endless = np.full(means.shape[1], np.inf)
        return Bound(
            means[0], stderrs[0], endless < 0, [Reading(np.ones(1), endless, endless)], endless
        )

    def costs(self, tolerance: float, compiling: float) -> Costs:
        # The second term is what an event would have whose chance is just within the tolerance.
        spreads = [
            rung.stderr * rung.paths**0.5 + (self._unseen(rung, tolerance) * tolerance / 4) ** 0.5
            for rung in self.rungs
        ]
        size = self.rungs[0].size
        return Costs(
            np.array(spreads),
            np.array([rung.size.work for rung in self.rungs]),
            np.array([rung.paths for rung in self.rungs], float),
            size.finer().work / size.work,
            fewest_paths(size.finer()) if self.rungs[0].is_noisy else 2,
            compiling * (not size.is_grid_given),
        )

    def hidden(self, found: Bound) -> Entries:
        """An allowance for what the levels have all missed alike.

        That may be a narrow feature, or the edge of a mask or a patch that falls between the nodes.
        """
        finest = self.rungs[0]
        # The noiseless path says little of a statistic that counts or compares.
        is_told = finest.responses.to_any if finest.is_noisy else np.ones(found.mean.shape, bool)
        told = self._noiseless_miss(found) if is_told.any() else 0
        quiet = np.nan_to_num(finest.noiseless, posinf=0, neginf=0) if is_told.any() else 0
        of_problem, of_fn, unseen = self._missed_shares()
        from_noise = abs(found.mean - is_told * quiet)
        return is_told * told + 1.5 * (of_problem * from_noise + of_fn * abs(found.mean) + unseen)

    def _noiseless_miss(self, found: Bound) -> Entries:
        """By how much the same bound falls short without noise, where a finer level is cheap."""
        finest = self.rungs[0]
        room, size = max(self.work / 2, _FREE_WORK), finest.size.finer(2)
        size = size if size.work <= room and size.values <= _MOST_NODES else finest.size.finer()
        least = max(size.steps, min(_FREE_STEPS, _FREE_WORK // size.values) * size.is_grid_given)
        size = size._replace(steps=edges.steps_meeting_jumps(finest.run, least))
        rungs = [self._rung(size), *self.rungs[:4]]
        reference, *found_quietly = self._compiling(lambda rung: rung.noiseless, rungs)
        values = np.array(found_quietly)
        quiet = bound(values, 0 * values, found.is_extrapolated)
        missed = abs(quiet.mean - reference) - quiet.error - 4 * self.rounding
        # The finer level has its own error, which at first order is up to half of ours.
        return 2 * np.maximum(np.nan_to_num(missed, posinf=0), 0)

    def _missed_shares(self) -> tuple[float, Entries, Entries]:
        """Of the coefficients, and of a window in `fn`; and the size of one between the nodes."""
        finest = self.rungs[0]
        if finest.size not in self._shares:
            domains = [rung.run.builder.domain for rung in self.rungs[:4]]
            analysis, t1 = finest.run.builder.equation.analysis, finest.run.options.t1
            is_refined, of_problem = not finest.size.is_grid_given, 0.0
            is_varied = is_refined and edges.varies(domains[0], analysis)
            of_fn = unseen = np.zeros(())
            if is_varied or (is_refined and finest.view.is_placed):
                domains.insert(0, edges.fine_domain(domains[0]))
                if is_varied:
                    sums = [edges.coefficient_sums(x, analysis, t1) for x in domains]
                    of_problem = edges.missed_share(sums).max()
                if finest.view.is_placed:
                    leaves = (edges.statistic_sums(x, analysis, finest.fn) for x in domains)
                    sums = list(map(finest.at_each_time, leaves))
                    of_fn, unseen = edges.missed_share(sums), abs(sums[0]) * (sums[1] == 0)
            # No noiseless path shows what a jump in time does to the variance.
            of_problem += 2 * edges.jump_errors(finest.run, np.array([finest.size.steps]))[0]
            self._shares[finest.size] = of_problem, of_fn, unseen
        return self._shares[finest.size]
