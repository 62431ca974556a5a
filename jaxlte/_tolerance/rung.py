"""One level of `solve`: a run on one grid with one step, and the paths that it has taken so far."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._control.control_choice import Responses, responses, with_control
from .._control.expansion import Expansion
from .._core.compiler import compiler_for
from .._core.mode import Mode
from .._core.moments import map_moments
from .._core.tracing import to_working
from .._domains.domain import Domain
from .._ensemble.collectors import KeepMoments, evaluated_at_each_time, statistic
from .._ensemble.eager import Runner, Watcher
from .._ensemble.layout import preferred_batch, resolve_devices
from .._ensemble.options import CallOptions
from .._ensemble.run import prepare
from .._ensemble.trial_paths import trial_paths
from .._expression.staging import Staged
from .._problems.problem import Problem, has_white_noise, is_noisy
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.scheme import batched
from .coarsest import Size
from .error_bound import Entries
from .grid_view import GridView

Statistic = Callable[[Any, GridView], PyTree]

FEWEST_PATHS, MOST_PATHS = 64, 2**30
# On a CPU, the work of a batch that is small enough for a first look, and still efficient.
_BATCH_WORK, _USUAL_STEPS = 2**19, 128
_MOST_PICKS = 129
# The expansion carries matrices, each column of which costs as much as so many paths.
_PATHS_FOR_A_COLUMN = 4
# Seconds. A shorter run is mostly overhead.
_LEAST_TIMED = 0.1


def fewest_paths(size: Size) -> int:
    """For a first look. More paths judge the variance better, where they are cheap."""
    return FEWEST_PATHS * (4 if size.work <= _BATCH_WORK else 1)


def staged(fn: Statistic, view: GridView, *, is_rough: bool = False) -> Staged:
    """White noise makes a field so rough that the mean of two nodes is not like a value of it.

    Then `grid.at` reads one node or the other, and it is the statistic that is interpolated.
    """

    def of_field(u: Any) -> PyTree:
        # So that points written with jax.numpy are known.
        with jax.ensure_compile_time_eval():
            return fn(u, view)

    plain = statistic(of_field, view.field_shape)
    shares = np.unique([0, *view.shares_read, 1])
    if not is_rough or len(shares) == 2:
        return plain
    shares = shares if len(shares) <= _MOST_PICKS else np.linspace(0, 1, _MOST_PICKS)

    def interpolated(u: Any) -> PyTree:
        def picked(threshold: Any) -> PyTree:
            with view.picking(threshold):
                return jax.tree.map(lambda x: jnp.asarray(x).astype(u.dtype), of_field(u))

        each = jax.vmap(picked)(to_working((shares[1:] + shares[:-1]) / 2))
        weights = to_working(np.diff(shares))
        return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), each)

    return statistic(interpolated, view.field_shape)


class Rung:
    """The run at one size. Its entries are the statistic's, by leaf and then by saved time."""

    def __init__(self, problem: Problem, fn: Statistic, options: CallOptions, size: Size) -> None:
        self.size, self.is_noisy = size, is_noisy(problem)
        # A saved time between two steps takes both, in proportion.
        places = np.array(options.ts or [options.t1], float) / options.t1 * size.steps
        places = np.where(abs(places - np.round(places)) < 1e-6, np.round(places), places)
        places = np.minimum(places, size.steps)
        saves = np.unique([np.floor(places), np.ceil(places)])
        self._shares = np.maximum(1 - abs(places[:, None] - saves), 0)
        self._is_start = places == 0
        for_rung = options.replace(
            n=options.n if size.is_grid_given else size.n,
            dt=options.t1 / size.steps,
            ts=saves / size.steps * options.t1,
            samples=MOST_PATHS,
            batch_size=self._batch_size(options),
            key=jax.random.fold_in(options.key, size.steps % 2**32),
            is_resolved=False,
            fineness=size.fineness,
        )
        self.fn, self.view = fn, GridView(Domain(problem, size.n))
        self.function = staged(
            fn, self.view, is_rough=not size.is_grid_given and has_white_noise(problem)
        )
        self.run = prepare(problem, KeepMoments(self.function), for_rung)
        self.paths, self.dropped, self._moments = 0, 0, None
        self.rate = 0.0  # of work, once it has been timed
        self._noiseless: Entries | None = None
        self.expanding = math.inf  # the work that `expand` would take

    def start(self) -> None:
        """Compile its run."""
        is_expanded = self.dropped > 0
        run = with_control(self.run, is_expanded=is_expanded) if self.is_noisy else self.run
        if isinstance(control := run.job.collector, Expansion) and not is_expanded:
            columns = control.coefficients.gradients[0].size
            self.expanding = _PATHS_FOR_A_COLUMN * self.size.work * columns
        self.runner = Runner(run, lambda *progress: self._watcher(*progress))
        self.runner.compile()

    def expand(self) -> None:
        """Drop the paths so far. The next `start` compiles the control's coefficients."""
        self.dropped, self.paths, self._moments, self.expanding = self.paths, 0, None, math.inf

    def _batch_size(self, options: CallOptions) -> int | None:
        devices = resolve_devices(options.devices)
        if not self.is_noisy:
            return len(devices)
        preferred = (
            preferred_batch(devices[0], self.size.values, 0) if devices[0].platform == "cpu" else 0
        )
        least = (FEWEST_PATHS if self.size.is_grid_given else fewest_paths(self.size)) // 2
        if preferred < least:
            return None
        # On one grid, one size lets the levels share a program.
        work = self.size.values * _USUAL_STEPS if self.size.is_grid_given else self.size.work
        wanted = np.clip(_BATCH_WORK // work, least, preferred)
        return int(wanted) // 16 * 16 * len(devices)

    @functools.cached_property
    def responses(self) -> Responses:
        """By entry."""
        return Responses(*(self.at_each_time(leaves) for leaves in responses(self.run)))

    def at_each_time(self, leaves: list[np.ndarray]) -> np.ndarray:
        """Entries, from one array for each leaf of the statistic."""
        return np.concatenate([np.tile(np.ravel(leaf), len(self._shares)) for leaf in leaves])

    def sample(self, paths: float, watcher: Watcher) -> None:
        """Go on to at least that many, in whole batches."""
        batch = self.run.job.batch_size * self.run.layout.width
        unit = batch * (self.run.layout.threads if self.is_noisy else 2)
        goal = min(math.ceil(paths / unit) * unit, MOST_PATHS)
        if goal > self.paths:
            self._watcher, runner, began = watcher, self.runner, time.perf_counter()
            self._moments = runner.moments(self.paths, goal, self._moments)
            work, seconds = (goal - self.paths) * self.size.work, time.perf_counter() - began
            if self.paths and seconds > _LEAST_TIMED:
                self.rate = work / seconds
            self.paths = goal
            # Interpolated standard errors are an upper bound.
            self.mean = self._entries(map_moments(lambda m: m.mean, self._moments))
            self.stderr = self._entries(map_moments(lambda m: m.stderr, self._moments))

    @property
    def noiseless(self) -> Entries:
        """The statistic on the path that has no noise."""
        # In Python 3.11 a cached property would let only one thread compute at a time.
        if self._noiseless is None:
            self._noiseless = self._without_noise()
        return self._noiseless

    def _without_noise(self) -> Entries:
        if not self.is_noisy:
            if not self.paths:
                self.start()
                self.sample(2, lambda *_: None)
            return self.mean
        run, mode = self.run, Mode(self.run.layout.platform)
        posed, dt, fineness = run.builder.posed, run.schedule.dt, self.size.fineness
        builder = NoiselessBuilder(posed, dt, is_natural=False, mode=mode, fineness=fineness)
        fields = trial_paths(builder, batched(run.options.scheme), run.schedule.saves)[0]
        fields = to_working(posed.domain.space.masked(fields, np.nan))
        evaluate = compiler_for(mode.platform, 0)(evaluated_at_each_time)
        return self._entries(evaluate(KeepMoments, self.function, fields[..., None]))

    @property
    def is_start(self) -> np.ndarray:
        sizes = (leaf.size for leaf in jax.tree.leaves(self.function.shapes))
        return np.concatenate([self._is_start.repeat(size) for size in sizes])

    def _entries(self, tree: PyTree) -> Entries:
        leaves = (np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree))
        return np.concatenate([(self._shares @ leaf).ravel() for leaf in leaves])

    def tree_of(self, entries: Entries) -> PyTree:
        leaves, structure = jax.tree.flatten(self.function.shapes)
        parts = np.split(
            entries, np.cumsum([len(self._shares) * leaf.size for leaf in leaves])[:-1]
        )
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(structure, [x.reshape(-1, *leaf.shape) for x, leaf in pairs])
