"""From the arguments of a public call to a checked job."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core import bits
from .._core.staging import stage
from .._core.tracing import Numeric, is_staging, is_traced, numpy_rules, to_working, working_dtype
from .._equation.problem import Problem, grid_of
from .._reaction.reaction import Reaction
from .._schemes.lattice import Lattice, natural_step
from .._schemes.scheme import BatchedScheme, batched, default_ratio
from .._schemes.splitting import Splitting
from .collectors import Collector, KeepMoments
from .layout import Layout, resolve_devices
from .loop import Job
from .options import Options
from .schedule import Cadence, Schedule, plan_schedule, step_count


@dataclasses.dataclass(frozen=True)
class Run:
    job: Job
    layout: Layout
    schedule: Schedule
    lattice: Lattice
    options: Options
    is_traced: bool

    @property
    def reaction(self) -> str | None:
        """Either "exact" or "split", or None for a scheme without a reaction."""
        leaves = jax.tree.leaves(self.job.parts, is_leaf=lambda x: isinstance(x, Reaction))
        return next((leaf.kind for leaf in leaves if isinstance(leaf, Reaction)), None)


@numpy_rules()
def prepare(
    problem: Problem, collector: Collector, options: Options, samples_at_once: int | None = None
) -> Run:
    """Check the problem against the options, and build what the time loop needs."""
    grid, scheme = grid_of(problem, options.n), _with_array_leaves(batched(options.scheme))
    natural = default_ratio(options.scheme) * natural_step(problem, grid.n)
    schedule = plan_schedule(options.t1, options.dt or natural, options.ts)
    devices = resolve_devices(options.devices)
    is_open = is_traced(problem, collector, options) or not problem.model._is_concrete()
    # A device need not wait for its host in a loop of fixed length. An eager run on a CPU has
    # nothing to gain from that, and would have to compile again for each new t1.
    is_static = is_open or is_staging() or devices[0].platform != "cpu"
    lattice = Lattice(
        problem,
        grid,
        schedule.dt,
        is_natural=options.dt is None or _is_default(schedule.dt, natural, options.t1),
        platform=devices[0].platform,
        is_open=is_open,
        is_static=is_static,
    )
    if lattice.u0.ndim == 2 and len(lattice.u0) != options.samples:
        raise ValueError(
            f"u0 holds {len(lattice.u0)} initial fields, but samples is {options.samples}; "
            "give one field for each path, or a single field."
        )
    parts, u0 = to_working((scheme.build(lattice), lattice.u0))
    traced = is_open or is_traced(parts, u0) or is_staging()
    # Inside the user's own transformation, the user decides on sharding unless told otherwise.
    layout = Layout(devices, len(devices) > 1 and not (traced and options.devices is None))
    stages = schedule.stages(scheme.closes)
    steps = options.t1 * grid.n**2 if is_traced(stages) else max(schedule.steps, stages[-1])
    expected_steps = 2 ** math.ceil(math.log2(max(steps, 1))) if traced else 1
    # A gradient keeps five fields for each of sqrt(steps) steps.
    tape = 5 * math.isqrt(expected_steps) * grid.size
    job = Job(
        scheme,
        parts,
        u0,
        lattice.faults,
        collector,
        stages,
        jax.random.key_data(bits.as_threefry(options.key)),
        layout.batch_size(
            samples_at_once or options.samples,
            options.batch_size,
            nodes=grid.size,
            values_per_path=collector.values_per_path(grid.size, len(schedule.saves)) + tape,
            is_short=bool(steps <= 8),
        ),
        expected_steps,
        Cadence.of(stages) if is_static and not is_traced(stages) else None,
        isinstance(options.scheme, Splitting),
    )
    is_alone = job.batch_size >= (samples_at_once or options.samples) and not traced
    layout = dataclasses.replace(layout, splits_kernels=is_alone and job.batch_size > 1)
    return Run(job, layout, schedule, lattice, options, traced)


def _is_default(dt: Numeric, natural: Numeric, t1: float) -> bool:
    """Whether a given step is the one that leaving it out would have given."""
    if is_traced(natural) or t1 / natural >= 2**31:
        return False
    return bool(dt == t1 / step_count(t1, natural))


def _with_array_leaves(scheme: BatchedScheme) -> BatchedScheme:
    for leaf in jax.tree.leaves(scheme):
        if not eqx.is_array_like(leaf):
            raise ValueError(
                f"scheme holds {leaf!r:.60}, which is not a number or an array; "
                "declare that field with equinox.field(static=True)."
            )
    return to_working(scheme)


def moments_of(fn: Callable[[Any], PyTree], problem: Problem, n: int) -> KeepMoments:
    if not callable(fn):
        raise ValueError(f"fn must be a function of one field, got {fn!r:.80}.")

    def as_floats(u: jax.Array) -> PyTree:
        values = jax.tree.map(jnp.asarray, fn(u))
        if any(map(np.iscomplexobj, jax.tree.leaves(values))):
            raise ValueError("fn returns complex values; return the two parts separately.")
        return jax.tree.map(lambda x: x.astype(working_dtype()), values)

    like = jax.ShapeDtypeStruct((grid_of(problem, n).size,), working_dtype())
    try:
        function = stage(as_floats, like)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "fn cannot be traced by JAX; write it with jax.numpy, and without a Python `if` on u."
        ) from error
    if not jax.tree.leaves(function.shapes):
        raise ValueError("fn returns nothing; it must return an array or a pytree of arrays.")
    return KeepMoments(function)
