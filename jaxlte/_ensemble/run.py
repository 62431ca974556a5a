"""From the arguments of a public call to a checked job."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._analysis.posed import PosedProblem
from .._checkpoints.folder import stored_settings
from .._checkpoints.identity import AVERAGES_START, as_it_began
from .._coefficients.by_path import path_count, unswept
from .._core import bits
from .._core.atomic import PathLike
from .._core.mode import Mode
from .._core.tracing import is_traced, known, numpy_rules, to_working
from .._core.trees import replaced
from .._counts.direct import Direct
from .._problems.problem import Problem
from .._random.tally import UNRESOLVED, fault
from .._results.settings import SettingsRecord
from .._schemes.counting import scheme_for
from .._schemes.lte_kernel import LTEKernel
from .._schemes.names import without_reaction
from .._schemes.part_builder import PartBuilder
from .._schemes.scheme import BatchedScheme, batched
from .by_path_plan import posed_and_planned
from .collectors import Collector, FirstPassage
from .hosts import decided_by_first_host
from .layout import Layout, resolve_devices
from .loop import BatchJob
from .options import CallOptions
from .schedule import Cadence, Schedule, plan_schedule
from .step_plan import StepPlan


@dataclasses.dataclass(frozen=True)
class PreparedRun:
    """A checked call that is ready to start: its job, and what the host needs to drive it."""

    job: BatchJob
    layout: Layout
    schedule: Schedule
    builder: PartBuilder
    options: CallOptions
    is_traced: bool
    dt_reason: str | None

    @property
    def reaction(self) -> str | None:
        """Either "exact" or "split", or None for a scheme without a reaction."""
        return next((reaction.kind for reaction in self.job.reactions), None)

    def deliver(self, results: PyTree) -> PyTree:
        """As JAX's arrays. Inside the user's transformation, that decides where they lie."""
        return (jax.device_put if self.is_traced else self.layout.deliver)(to_working(results))

    def with_paths(self, job: BatchJob, samples: int) -> "PreparedRun":
        """For a trial of the first paths, which shares this run's compiled code."""
        return dataclasses.replace(self, job=job, options=self.options.replace(samples=samples))


@numpy_rules()
def prepare(
    problem: Problem,
    collector: Collector,
    options: CallOptions,
    samples_at_once: int | None = None,
    *,
    checkpoint: PathLike | None = None,
    stored: SettingsRecord | None = None,
) -> PreparedRun:
    """Check the problem against the options, and build what the time loop needs.

    What the options leave open is chosen as it was for the run in `checkpoint`, if there is one,
    or for that with the settings `stored`.
    """
    devices = resolve_devices(options.devices)
    stored = settings_in(checkpoint, devices) if stored is None else stored
    problem = as_it_began(problem, stored)
    if stored:
        options = options.replace(averages_start=stored.get(AVERAGES_START, False))
    posed, plan = posed_and_planned(problem, options, stored)
    schedule = plan_schedule(options.t0, options.t1, plan.steps, options.ts)
    mode = Mode.of(
        devices[0].platform, problem, collector, options, is_known=posed.analysis.is_known
    )
    return bind(posed, plan, schedule, collector, options, mode, samples_at_once, stored)


@numpy_rules()
def bind(
    posed: PosedProblem,
    plan: StepPlan,
    schedule: Schedule,
    collector: Collector,
    options: CallOptions,
    mode: Mode,
    samples_at_once: int | None = None,
    stored: SettingsRecord | None = None,
) -> PreparedRun:
    """Build the scheme's parts for the schedule's step, and lay out the batches."""
    devices, stored = resolve_devices(options.devices), stored or {}
    domain, given = posed.domain, _with_array_leaves(batched(options.scheme))
    scheme = scheme_for(domain, given, plan.reaction)
    space, shape, duration = domain.space, domain.shape, options.t1 - options.t0
    builder = PartBuilder(
        posed, schedule.dt, is_natural=plan.is_natural, mode=mode, fineness=options.fineness
    )
    if builder.u0.ndim > len(shape) and len(builder.u0) != options.samples:
        raise ValueError(
            f"u0 holds {len(builder.u0)} initial fields, but samples is {options.samples}; "
            "give one field for each path, or a single field."
        )
    if (count := path_count(domain.problem)) not in (0, options.samples):
        raise ValueError(
            f"ByPath holds {count} values, but samples is {options.samples}; pass samples={count}."
        )
    inside = domain.inside
    inside = inside if inside is None else inside.reshape(-1, *shape[1:])
    built = unswept(scheme.build(builder)), builder.u0.reshape(-1, *shape), builder.walls(), inside
    traced = mode.is_staged or is_traced(built)
    # Inside the user's own transformation, the user decides on sharding unless told otherwise.
    layout = Layout(devices, len(devices) > 1 and not (traced and options.devices is None))
    legs = schedule.legs(scheme.closes)
    stages = (
        known(plan.steps, min(duration * max(space.shape) ** 2, 2**24))
        if is_traced(legs)
        else max(schedule.steps, legs.end[-1])
    )
    expected_steps = 2 ** math.ceil(math.log2(max(stages, 1))) if traced else 1
    # A gradient keeps five fields for each of sqrt(steps) steps.
    tape = 5 * math.isqrt(expected_steps) * math.prod(shape)
    kept = len(legs.end) if traced and collector.is_per_path else 1
    samples = samples_at_once or options.samples
    batch_size = layout.batch_size(
        samples,
        options.batch_size,
        (math.prod(shape) // math.prod(space.shape[1:]), *space.shape[1:]),
        math.inf if traced or samples_at_once else float(stages),
        values_per_path=2 * kept * collector.recorded(math.prod(shape)) + tape,
        is_short=bool(stages <= 32),
    )
    if options.batch_size is None and isinstance(stored.get("batch_size"), int):
        batch_size = max(stored["batch_size"], 1)
    if isinstance(collector, FirstPassage) and options.ts == "all" and space.size == 1:
        # In one place the exact law sees a passage at the very reaction, and waits there.
        built = replaced(built, Direct, lambda x: dataclasses.replace(x, halts=collector.condition))
    job = BatchJob(
        without_reaction(scheme),
        *to_working(built),
        builder.faults | fault(UNRESOLVED, plan.is_unresolved),
        collector,
        legs,
        to_working((options.t0, schedule.dt)),
        jax.random.key_data(bits.as_threefry(options.key)),
        batch_size,
        expected_steps,
        Cadence.of(legs.end) if mode.is_static and not is_traced(legs) else None,
        given.reacts_once,
    )
    is_alone = batch_size >= samples and not traced
    layout = dataclasses.replace(layout, splits_kernels=is_alone and batch_size + space.ndim > 2)
    return PreparedRun(job, layout, schedule, builder, options, traced, plan.reason)


def with_kernel(run: PreparedRun) -> PreparedRun:
    """For a plain call. The kernel has no derivative, and shows a collector no single step."""
    job = run.job
    if (
        not run.layout.takes_kernel_and_graphs
        or type(job.collector).advance is not Collector.advance
    ):
        return run
    kernel = LTEKernel.of(job.scheme, job.parts, job.batch_size)
    cadence = None if kernel else job.cadence
    return dataclasses.replace(run, job=dataclasses.replace(job, kernel=kernel, cadence=cadence))


def settings_in(
    checkpoint: PathLike | None, devices: tuple[Any, ...], kind: str = "run"
) -> SettingsRecord:
    """As the first host sees them, since all must choose alike."""
    is_shared = checkpoint is not None and Layout(devices, True).spans_hosts
    return decided_by_first_host(lambda: stored_settings(checkpoint, kind), is_shared)


def _with_array_leaves(scheme: BatchedScheme) -> BatchedScheme:
    for leaf in jax.tree.leaves(scheme):
        if not eqx.is_array_like(leaf):
            raise ValueError(
                f"scheme holds {leaf!r:.60}, which is not a number or an array; "
                "declare that field with equinox.field(static=True)."
            )
    return to_working(scheme)
