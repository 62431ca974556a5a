"""`Stepper`: the time loop of every call, for a user's own loop."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Key, PRNGKeyArray, ScalarLike

from .._analysis.actions import cell_sizes
from .._analysis.posed import PosedProblem, pose
from .._coefficients.by_path import is_timed_otherwise, path_count
from .._core import bits, checks
from .._core.compiler import compiled
from .._core.mode import Mode
from .._core.tracing import (
    Numeric,
    is_in_shard_map,
    known,
    namespace,
    numpy_rules,
    refuse_gradient,
    surely,
    to_working,
    working_dtype,
)
from .._core.trees import replaced
from .._counts.census import Census
from .._ensemble.by_path_plan import posed_and_planned
from .._ensemble.collectors import KeepValues
from .._ensemble.layout import Layout, resolve_devices
from .._ensemble.loop import BatchJob
from .._ensemble.options import CallOptions
from .._ensemble.run import PreparedRun, bind
from .._ensemble.schedule import Schedule, whole_steps
from .._ensemble.step_plan import plan_steps
from .._gradients.traced import run_span
from .._maps.gridded import shared_span
from .._models.faces import POOL_SLACK, Pool
from .._models.models import bounds_of, species_of
from .._models.reactions import Reactions
from .._problems.problem import Intervals, Problem
from .._random.tally import BAD_STATE, BAD_TIMES, FAULTS, fault, raise_faults
from .._resolution.warning import warn, warn_if, withheld
from .._schemes.scheme import Scheme

Paths = Float[Array, "paths *field"]
Flags = Bool[Array, "faults"]

# No key that a user splits or folds from the same one is likely to have these numbers.
_FIRST_STEP, _LAST_STEP = np.uint32(2**32 - 2), np.uint32(2**32 - 1)

# Stands in while the parts are built. Each call brings its own.
_NO_KEY: Any = np.zeros(2, np.uint32)
# In multiples of the span. A step that suits the last is taken to suit any.
_LONGER_RUNS = 2, 4, 8, 32, 512


@jax.tree_util.register_static
class Stepper:
    """A problem with its grid, scheme and step, which advances paths inside your own loop.

    Args:
        t1: the step is chosen for a run from 0 to this time. Coefficients that depend on the time
            are checked over that span, and cannot be advanced outside it.
        n, dt, scheme: as for `simulate`.

    JAX treats a stepper as a constant. To differentiate or map over a problem's numbers, make the
    problem and the stepper inside your function.
    """

    @numpy_rules()
    def __init__(
        self,
        problem: Problem,
        *,
        n: Intervals = 64,
        t1: float = 1.0,
        dt: float | None = None,
        scheme: str | Scheme = "lte",
    ) -> None:
        device = resolve_devices(None)[:1]
        self._options = CallOptions(n, t1, 1, _NO_KEY, dt, scheme, devices=device)
        posed, self._plan = posed_and_planned(problem, self._options, {})
        self._starts = posed.u0.reshape(-1, *posed.domain.shape)
        self._posed = posed._replace(u0=self._starts[0])
        self._dtype = working_dtype()
        self._runs: dict[Any, PreparedRun] = {}
        # Built now, so that a step which the scheme refuses is refused here.
        job = self._prepared(self.dt, self._plan.steps, path_count(problem) or 1, self._mode()).job
        self._is_timed = is_timed_otherwise(job) or shared_span(problem) is not None
        _check_digits(posed)
        self._is_timed |= any(event.at for event in problem.events)

    @property
    def dt(self) -> Numeric:
        """The step: that which `simulate` takes to `t1`."""
        steps = self._plan.steps
        return self._options.t1 / (steps.astype(float) if known(steps) is None else int(steps))

    @property
    def xs(self) -> Float[Array, "nodes"]:
        return self._axes[0]

    @property
    def ys(self) -> Float[Array, "nodes"] | None:
        return (*self._axes, None)[1]

    @property
    def zs(self) -> Float[Array, "nodes"] | None:
        return (*self._axes, None, None)[2]

    @property
    def species(self) -> tuple[str, ...] | None:
        """The names of a `Coupled` model's species, which lie along the second axis."""
        return species_of(self._posed.domain.problem.model)

    @property
    def nodes(self) -> tuple[Any, ...] | None:
        """The names of a network's nodes, which lie along the last axis."""
        return self._posed.domain.space.names

    @property
    def cells(self) -> Float[Array, "*nodes"]:
        """The volume that each node stands for, so that `(u * cells).sum()` is the mass."""
        return jnp.asarray(to_working(self._posed.domain.space.cells))

    @property
    def _axes(self) -> list[Array]:
        return [jnp.asarray(axis) for axis in to_working(self._posed.domain.space.positions)]

    @numpy_rules()
    def init(self, samples: int) -> Paths:
        """The problem's u0 for so many paths, shaped like `sol.us[:, 0]`."""
        samples, domain = checks.count("samples", samples), self._posed.domain
        if len(self._starts) not in (1, samples):
            raise ValueError(
                f"u0 holds {len(self._starts)} initial fields, but samples is {samples}; "
                "give one field for each path, or a single field."
            )
        starts = to_working(domain.space.masked(self._starts, np.nan))
        return jnp.broadcast_to(starts, (samples, *domain.shape))

    @numpy_rules()
    def advance(self, u: ArrayLike, t0: ScalarLike, t1: ScalarLike, key: PRNGKeyArray) -> Paths:
        """The paths at `t1`, given that they are `u` at `t0`. It has no side effects.

        It takes steps of `dt`, and a shorter last one if those do not end on `t1`. The noise of
        path i depends on `key` and i alone, so give each call a new key. The values of `u` on
        Dirichlet walls and outside a mask are not read.
        """
        key = bits.as_threefry(checks.random_key(key))
        if working_dtype() != self._dtype:
            raise ValueError(
                f"this stepper was made in {self._dtype}; make another in this precision."
            )
        # Whole numbers are subtracted as such, since float32 holds only seven digits of them.
        *times, duration = refuse_gradient(
            (checks.number("t0", t0), checks.number("t1", t1), checks.number("t1 - t0", t1 - t0)),  # type: ignore[operator]
            "Stepper.advance has no derivative by t0 or t1; apply jax.lax.stop_gradient to them.",
        )
        fields, mode = self._checked_fields(u), self._mode(u, times, key)
        is_mistimed = self._check_times(*times) | (duration < 0)
        rounding = _precision(t0, t1) * (abs(times[0]) + abs(times[1]))
        lead, events = 0.0, self._posed.domain.problem.events
        if events:
            # Their times lie on the steps as counted from 0, so the first step ends on those.
            past = whole_steps(namespace(times).maximum(times[0], 0), self.dt, rounding)[1]
            lead = namespace(past, duration).minimum((self.dt - past) * (past > 0), duration)
        steps, rest = whole_steps(duration - lead, self.dt, rounding)
        xp = namespace(steps, is_mistimed)
        steps = xp.where(is_mistimed, 0, steps).astype(np.int32)

        def run(u: Any, start: Numeric, dt: Numeric, steps: Numeric, key: Any) -> tuple[Any, Any]:
            return self._run(self._prepared(dt, steps, len(u), mode), u, start, key, is_mistimed)

        def with_short_step(result: Any, length: Numeric, end: Numeric, number: np.uint32) -> Any:
            def taken(u: Paths, flags: Flags) -> tuple[Paths, Flags]:
                # Under vmap it is also taken where nothing is left, and must not fail there.
                dt = namespace(length, self.dt).where(length > 0, length, self.dt)
                u, more = run(u, end - dt, dt, np.int32(1), jax.random.fold_in(key, number))
                return u, flags | more

            if known(length) is None:
                return jax.lax.cond(length > 0, taken, lambda *same: same, *result)
            return taken(*result) if length > 0 else result

        before = fields, np.zeros(len(FAULTS), bool)
        u, flags = with_short_step(before, lead, times[0] + lead, _FIRST_STEP)
        new, more = run(u, times[0] + lead, self.dt, steps, key)
        # A run of no steps would apply the events of t = 0, as the next step does.
        result = jnp.where(steps > 0, new, u) if events else new, more | flags
        result = with_short_step(result, rest, times[1], _LAST_STEP)
        return raise_faults(*result)

    def _mode(self, *arguments: Any) -> Mode:
        posed, options = self._posed, self._options
        platform = resolve_devices(options.devices)[0].platform
        given = posed.domain.problem, options.scheme, arguments
        return Mode.of(platform, given, is_known=posed.analysis.is_known)

    def _prepared(self, dt: Numeric, steps: Numeric, samples: int, mode: Mode) -> PreparedRun:
        """Kept if nothing in it is traced, as a Python loop asks for the same one many times."""
        name = known((dt, steps)) and (float(dt), int(steps), samples, mode)
        if run := self._runs.get(name):
            return run
        plan = self._plan
        if known(dt) is None and surely(self.dt <= self._posed.domain.natural_step):
            plan = plan._replace(is_natural=True)
        schedule = Schedule(steps, dt, steps[None], np.zeros(1))
        options = self._options.replace(samples=samples, key=_NO_KEY)
        posed = self._posed
        if is_in_shard_map():
            # A program that was staged outside does not know the mesh.
            again = pose(posed.domain.problem, options.n, posed.span, takes_by_path=True)
            posed = posed._replace(analysis=again.analysis)
        run = bind(posed, plan, schedule, KeepValues(None), options, mode)
        if name and not run.is_traced:
            self._runs = dict([*self._runs.items(), (name, run)][-4:])
        return run

    def _run(
        self, run: PreparedRun, u: Paths, start: Numeric, key: Key[Array, ""], is_mistimed: Numeric
    ) -> tuple[Paths, Flags]:
        job = dataclasses.replace(
            run.job,
            clock=(to_working(start), run.job.clock[1]),
            key_data=jax.random.key_data(key),
            faults=run.job.faults | fault(BAD_TIMES, is_mistimed),
        )
        function = _advanced if run.is_traced else compiled(_advanced, run.layout.platform)
        domain = self._posed.domain
        layout = Layout(run.layout.devices, False)
        bounds, pools = bounds_of(domain.problem.model), self._posed.analysis.faces.pools
        return function(job, layout, u, domain.is_free, bounds, pools)

    def _checked_fields(self, u: ArrayLike) -> Paths:
        shape = self._posed.domain.shape
        fields = u if isinstance(u, jax.Array) else checks.real_array("u", u)
        if fields.shape[1:] != shape or not fields.size:
            raise ValueError(
                f"u has shape {fields.shape}, but the paths come first: give the shape (samples, "
                f"{', '.join(map(str, shape))}), as `init` does. For one field pass u[None]."
            )
        return jnp.asarray(fields, working_dtype())

    def _check_times(self, t0: Numeric, t1: Numeric) -> Numeric:
        """Refuse times that cannot be served. For traced ones it gives a flag."""
        last = self._options.t1
        is_outside = ((t0 < -1e-6 * last) | (t1 > last * (1 + 1e-5))) & self._is_timed
        is_backwards = t1 < t0
        if surely(is_backwards):
            raise ValueError(f"t1 = {t1:g} lies before t0 = {t0:g}; paths go forwards only.")
        if surely(is_outside):
            raise ValueError(
                f"this problem depends on the time, and its stepper was made for 0 to {last:g}, so "
                f"it cannot go from {t0:g} to {t1:g}. Give Stepper the last time as t1."
            )
        return (
            is_outside
            | is_backwards
            | ~namespace(t0, t1).isfinite(t1 - t0)
            | self._check_horizon(t1)
        )

    def _check_horizon(self, t1: Numeric) -> Numeric:
        """If the step may not suit a run to `t1`. Where it cannot warn, it gives a flag."""
        last = self._options.t1
        if self._is_timed or surely(t1 <= last * (1 + 1e-5)) or np.isinf(self._horizon):
            return np.False_

        def message(t1: Numeric) -> str:
            return (
                f"the step was chosen for a run to t = {last:g}, and may be too long for one to "
                f"{t1:g}. Give Stepper the last time as t1."
            )

        is_beyond = t1 > self._horizon * (1 + 1e-5)
        tell = functools.partial(warn_if, is_beyond, message, t1, is_fatal=self._options.dt is None)
        # A call to the host in every `advance` would slow a loop.
        return jax.lax.cond(is_beyond, tell, lambda: False) if known(t1) is None else tell()

    @functools.cached_property
    def _horizon(self) -> float:
        """For how long a run `simulate` would take this step without a warning."""
        horizon, problem = self._options.t1, self._posed.domain.problem
        if self._mode().is_open or path_count(problem):
            return horizon if self._options.dt is None else np.inf
        for longer in horizon * np.array(_LONGER_RUNS):
            options = self._options.replace(t1=longer, dt=self.dt)
            try:
                quietly = warnings.catch_warnings(action="ignore")
                with withheld() as messages, quietly, jax.core.eval_context():
                    posed = pose(problem, options.n, (0.0, longer))
                    plan_steps(posed, options, {}, judges_grid=False)
            except ValueError:
                return horizon
            if any(message.startswith("dt = ") for message in messages):
                return horizon
            horizon = longer
        return np.inf


def _check_digits(posed: PosedProblem) -> None:
    """Between two calls the counts are amounts in the working precision."""
    if isinstance(posed.domain.problem.model, Reactions) and working_dtype() == np.float32:
        most = known(cell_sizes(posed.domain).max() * posed.analysis.reach[1].max(), 0)
        if most > 2**22:
            warn(
                f"a cell may hold {most:.2g} individuals, and float32 rounds so many between two "
                "calls of advance, so sums are not kept exactly. Enable float64 (jax_enable_x64)."
            )


def _precision(*times: Any) -> float:
    """That of the coarsest, as the user holds them."""
    dtypes = [getattr(t, "dtype", np.dtype(float)) for t in times]
    return max((float(jnp.finfo(x).eps) for x in dtypes if x.kind == "f"), default=0.0)


def _advanced(
    job: BatchJob, layout: Layout, u: Paths, is_free: Numeric, bounds: Any, pools: Sequence[Pool]
) -> tuple[Paths, Flags]:
    """The job's fields at its end, if it starts from `u`."""
    u = jnp.where(is_free, u, job.u0)
    # The schemes that leave the bounds must be able to go on from there.
    limits = np.transpose(bounds).reshape(2, -1, *[1] * (u.ndim - 2))
    is_outside = ~checks.is_within(u, limits).all()
    for pool in pools:
        shares = ((u - limits[0]) / (limits[1] - limits[0]))[:, np.array(pool)]
        is_outside |= (is_free[pool[0]] & (shares.sum(axis=1) > 1 + POOL_SLACK)).any()
    is_outside &= job.is_guarded
    job = dataclasses.replace(job, parts=replaced(job.parts, Census, Census.without_start))
    job = dataclasses.replace(job, u0=u, faults=job.faults | fault(BAD_STATE, is_outside))
    outcome = run_span(job, layout, len(u), (jnp.int32(0), jnp.int32(len(u))))
    return outcome.summary[:, 0], outcome.flags
