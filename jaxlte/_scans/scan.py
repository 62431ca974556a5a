"""`scan`: a mean at many values of a problem's numbers."""

import contextlib
import dataclasses
import functools
import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._calls.describe import identity_of, result_fields
from .._calls.long_runs import check_out, saved
from .._checkpoints.identity import Identity
from .._checkpoints.journal import ScanJournal
from .._core.atomic import PathLike
from .._core.memory import fits_in_memory
from .._core.moments import map_moments
from .._core.tracing import is_staging, is_traced, to_working
from .._domains.parameters import check_single_numbers, with_numbers
from .._ensemble.collectors import KeepMoments, statistic
from .._ensemble.hosts import decided_by_first_host
from .._ensemble.layout import Devices, Layout, resolve_devices
from .._ensemble.options import CallOptions
from .._ensemble.pack_runner import STAGES, Batch, PackRunner
from .._ensemble.progress import Progress
from .._ensemble.run import PreparedRun, prepare, settings_in
from .._ensemble.schedule import Times
from .._ensemble.shared_journal import AnyJournal, journal_in
from .._models.models import named_params
from .._problems.problem import Intervals, Problem, field_shape
from .._resolution.warning import warn
from .._results.scans import Scan
from .._schemes.scheme import Scheme
from .plan import Plan, checked_run
from .points import Point, Points, checked_points


def scan(
    problem: Problem,
    fn: Callable[[Float[Array, "*nodes"]], PyTree],
    over: Any,
    *,
    n: Intervals = 64,
    t1: float = 1.0,
    samples: int = 100,
    key: PRNGKeyArray,
    dt: float | None = None,
    scheme: str | Scheme = "lte",
    ts: Times = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    out: PathLike | None = None,
) -> Scan:
    """Estimate E[fn(u)] at each point of a grid or a table of parameters.

    A point's result depends on `key` and on its values alone, and not on what else is scanned.

    Args:
        over: a dict from names, as in `gradient`'s `wrt`, to their values; every combination is a
            point. Or a table or a list of dicts, with one row for each point.
        samples: the number of paths at each point.
        dt: by default, each point gets the step that it needs.
        checkpoint: a folder. Points that it holds already are not computed again.

    The other arguments are those of `expectation`, which also has `target_stderr` and `control`.
    """
    if is_staging() or is_traced(problem, key, over):
        raise ValueError("scan cannot be used inside jit, vmap or grad; use expectation there.")
    options = CallOptions(n, t1, samples, key, dt, scheme, ts, batch_size, devices, progress)
    if options.ts == "all" and dt is None:
        raise ValueError("ts='all' needs dt in a scan, since each point would choose its own step.")
    points, collector = checked_points(over), KeepMoments(statistic(fn, field_shape(problem, n)))
    check_single_numbers(problem, points.over)
    chosen = resolve_devices(options.devices)
    layout = Layout(chosen, len(chosen) > 1)
    check_out(out, layout.spans_hosts)
    stored = settings_in(checkpoint, chosen, "scan")
    maker = _Maker(problem, collector, options, layout, stored)
    # A folder is known by its first point, which a later scan need not have.
    listed, old = points.listed(), stored.get("first_point", {})
    first = Point(old) if old.keys() == points.over.keys() else listed[0]
    model_run = maker.first_run(first)
    size = 48.0 * len(listed) * (len(model_run.schedule.saves) * collector.recorded(0) + 32)
    fits_in_memory("the scan", size, "scan fewer points or times, or return less from fn")

    with contextlib.ExitStack() as stack:

        def opened() -> AnyJournal | None:
            if checkpoint is None:
                return None
            make = functools.partial(ScanJournal, checkpoint, _identity(model_run, first))
            return stack.enter_context(journal_in(make, layout.spans_hosts))

        # A new folder is made only once every point has passed.
        journal = opened() if stored else None
        maker.keep_steps_of(journal)
        plan = Plan(listed, maker.run, options.progress)
        totals, counts = _carry_out(plan, options, layout, journal or opened())
    _check_finite(plan, totals, outside=np.asarray(model_run.builder.domain.space.cells) == 0)
    _check_fields_of_lengths(problem, points, collector, model_run.builder.domain.space.shape)
    shown = model_run if first == listed[0] else checked_run(listed[0], maker.run)[0]
    return saved(_result(shown, layout, points, plan, totals, counts, options.samples), out)


class _Maker:
    """The source of each point's run, for one device."""

    def __init__(
        self,
        problem: Problem,
        collector: KeepMoments,
        options: CallOptions,
        layout: Layout,
        stored: dict[str, Any],
    ) -> None:
        local = next(x for x in layout.devices if x.process_index == jax.process_index())
        self._problem, self._collector, self._stored = problem, collector, stored
        self._options, self._layout = options.replace(devices=[local], progress=False), layout
        self._steps: dict[str, int] = {}

    def first_run(self, point: Point) -> PreparedRun:
        """It settles how many paths of a point go together."""
        run = checked_run(point, functools.partial(self._prepared, stored=self._stored))[0]
        size = self._stored.get("batch_size", run.job.batch_size)
        self._size = size = decided_by_first_host(lambda: size, self._layout.spans_hosts)
        return dataclasses.replace(run, job=dataclasses.replace(run.job, batch_size=size))

    def keep_steps_of(self, journal: AnyJournal | None) -> None:
        names = (name.split("/") for name in (journal.starts() if journal else ()))
        self._steps = {parts[0]: int(parts[1]) for parts in names if len(parts) == 3}

    def run(self, point: Point) -> PreparedRun:
        stored = {name: x for name, x in self._stored.items() if name not in ("dt", "reaction")}
        if steps := self._steps.get(point.identity):
            stored["dt"] = self._options.t1 / steps
        run = self._prepared(point, stored)
        return dataclasses.replace(run, job=dataclasses.replace(run.job, batch_size=self._size))

    def _prepared(self, point: Point, stored: dict[str, Any]) -> PreparedRun:
        problem = with_numbers(self._problem, point.values)
        return prepare(
            problem, self._collector, self._options, self._options.samples, stored=stored
        )


def _identity(run: PreparedRun, first: Point) -> Identity:
    """More paths and other devices can go on from the same folder."""
    identity = identity_of(run)
    free = "samples", "platform", "batch_size"
    settings = {name: x for name, x in identity.settings.items() if name not in free}
    # Two times may fall on one step of the first point, and on different steps of another.
    added = {"ts": run.options.ts, "is_default_dt": run.options.dt is None}
    settings |= added | {"over": sorted(first.values)}
    remarks = identity.remarks | {"first_point": first.values, "batch_size": run.job.batch_size}
    return dataclasses.replace(identity, settings=settings, remarks=remarks)


def _carry_out(
    plan: Plan, options: CallOptions, layout: Layout, journal: AnyJournal | None
) -> tuple[dict[str, PyTree], np.ndarray]:
    """The moments of each point, by its identity, and the sampler's counts."""
    totals, counts, samples = dict[str, PyTree](), np.zeros(2, np.int64), options.samples
    with Progress(len(plan.points) * samples, STAGES, options.progress) as progress:
        for group in plan.groups:
            job, nodes = group.run.job, math.prod(group.run.builder.domain.shape)
            # A round lasts as long as its slowest point.
            batches = [
                Batch(x, paths, f"{x.point.identity}/{x.steps}/{paths.start}-{paths.stop}")
                for x in sorted(group.points, key=lambda x: (-x.steps, x.point.identity))
                for first in range(0, samples, job.batch_size)
                for paths in [range(first, min(first + job.batch_size, samples))]
            ]
            values = 8 * job.collector.recorded(nodes) * len(job.legs.end)
            at_once = layout.batches_at_once(len(batches), nodes * job.batch_size, values)
            if options.batch_size is not None:
                at_once = max(options.batch_size // (job.batch_size * layout.width), 1)
            run = dataclasses.replace(group.run, layout=layout)
            runner = PackRunner(run, group.form, progress, journal)
            arrays = functools.partial(plan.departures, group.form)
            for batch, outcome in runner.outcomes(batches, arrays, min(at_once, len(batches))):
                part = jax.tree.map(lambda x: x.astype(np.float64), outcome.records)
                if (name := batch.job.point.identity) in totals:
                    part = map_moments(lambda a, b: a.merged(b), totals[name], part)
                totals[name], counts = part, counts + outcome.counts
    return totals, counts


def _check_finite(plan: Plan, totals: dict[str, PyTree], outside: np.ndarray) -> None:
    """A field is NaN outside its mask, which is no news."""

    def is_lost(values: np.ndarray) -> bool:
        gaps = ~np.isfinite(values)
        is_field = gaps.shape[1:][-outside.ndim :] == outside.shape
        return bool((gaps & ~outside if is_field else gaps).any())

    lost = {name for name, x in totals.items() if any(map(is_lost, jax.tree.leaves(x)))}
    if faulty := [x for name, x in plan.points.items() if name in lost]:
        hint = ", or for nodes outside the mask (see jnp.nanmean)" if outside.any() else ""
        warn(
            f"fn is NaN or infinite for some paths at {len(faulty):,} of the points, first at "
            f"{faulty[0]}, and so is the mean there. Look in fn for 0 / 0 or the logarithm of 0"
            f"{hint}.",
            UserWarning,
        )


def _check_fields_of_lengths(
    problem: Problem, points: Points, collector: KeepMoments, nodes: tuple[int, ...]
) -> None:
    has_field = any(x.shape[-1:] == nodes for x in jax.tree.leaves(collector.function.shapes))
    if has_field and "length" in points.over.keys() - named_params(problem.model).keys():
        warn(
            "fn returns a field, but the result's x and cells are those of the first length. "
            "Multiply them by each length over the first.",
            UserWarning,
        )


def _result(
    run: PreparedRun,
    layout: Layout,
    points: Points,
    plan: Plan,
    totals: dict[str, PyTree],
    counts: np.ndarray,
    samples: int,
) -> Scan:
    names, options = [point.identity for point in points.listed()], run.options

    def gathered(what: str) -> PyTree:
        def stacked(*moments: Any) -> np.ndarray:
            values = np.stack([getattr(x, what) for x in moments])
            return values.reshape(*points.shape, *values.shape[1:])

        return layout.deliver(to_working(map_moments(stacked, *(totals[x] for x in names))))

    steps = np.reshape([plan.points[x].steps for x in names], points.shape)
    fields = result_fields(run, samples, counts.tolist())
    if any((x.ts != run.schedule.ts).any() for x in plan.points.values()):
        fields["ts"] = layout.deliver(to_working(np.array(options.ts)))
    added = {"over": list(points.over), "is_table": points.is_table, "dt": options.dt}
    settings = json.loads(fields["_settings"]) | added
    fields["stats"]["steps"], fields["_settings"] = int(steps.max()), json.dumps(settings)
    return Scan(
        mean=gathered("mean"),
        stderr=gathered("stderr"),
        over=points.over,
        dt=options.t1 / steps,
        **fields,
    )
