"""What results and checkpoints record of a run."""

import json
from typing import Any

import jax
import numpy as np

from .._checkpoints import fingerprints
from .._checkpoints.digests import is_jaxltes
from .._checkpoints.identity import AVERAGES_START, Identity, map_remarks
from .._checkpoints.sampled_values import condensed_u0, run_probes
from .._core.tracing import Numeric, known
from .._ensemble.collectors import Applying, FirstPassage, KeepValues
from .._ensemble.run import PreparedRun
from .._models.reactions import Reactions
from .._results.runs import Source
from .._results.settings import Maps, SettingsRecord, describe_run
from .._schemes.names import scheme_name


def _described(run: PreparedRun, samples: int) -> tuple[SettingsRecord, Maps]:
    options, domain = run.options, run.builder.domain
    settings, maps = describe_run(
        domain.problem,
        options.key,
        n=domain.space.n,
        t0=options.t0,
        t1=options.t1,
        dt=run.schedule.dt,
        is_default_dt=run.dt_reason != "given",
        dt_reason=run.dt_reason,
        samples=samples,
        scheme=scheme_name(options.scheme),
        reaction=run.reaction,
        noise_law="whole-number"
        if isinstance(domain.problem.model, Reactions)
        else str(run.builder.equation.analysis.noise_kind),
    )
    return settings | {AVERAGES_START: options.averages_start}, maps


def problem_fingerprints(run: PreparedRun) -> fingerprints.Fingerprints:
    """For `repeat` to compare. There are none if that fails, which must not cost a finished run."""
    try:
        return fingerprints.of_problem([run.builder.domain], with_rules=False)
    except Exception:
        return {}


def _source(run: PreparedRun) -> Source:
    if run.is_traced:
        return Source()
    collector = run.job.collector
    is_solution = isinstance(collector, KeepValues) and collector.function is None
    found = problem_fingerprints(run) if is_solution else {}
    return Source((run.builder.domain.problem, run.options.scheme), found)


def result_fields(run: PreparedRun, samples: int, counts: Numeric) -> dict[str, Any]:
    """What all results of a run share."""
    schedule, domain = run.schedule, run.builder.domain
    settings, maps = _described(run, samples)
    steps = schedule.steps if known(schedule.steps) is None else int(schedule.steps)
    arrays = schedule.ts, domain.space.positions, domain.space.cells, run.builder.u0
    ts, (xs, *others), cells, u0 = run.deliver(arrays)
    return {
        "ts": ts,
        "xs": xs,
        "cells": cells,
        "u0": u0,
        "stats": {"samples": samples, "steps": steps, "trials": counts[0], "rejections": counts[1]},
        "_other_axes": tuple(others),
        "nodes": domain.space.names,
        "_maps": maps,
        "_settings": json.dumps(settings),
        "_source": _source(run),
    }


def identity_of(run: PreparedRun) -> Identity:
    """What must be the same for a checkpoint to serve."""
    job, builder, options = run.job, run.builder, run.options
    settings, collector = _described(run, options.samples)[0], job.collector
    del settings["version"], settings["is_default_dt"]
    remarks = {name: settings.pop(name) for name in ("dt_reason", AVERAGES_START)}
    remarks |= map_remarks(builder.domain.problem)
    settings |= {
        "batch_size": job.batch_size,
        "devices": run.layout.width,
        "platform": run.layout.platform,
        "call": type(collector).__name__,
    }
    found = fingerprints.of_problem([builder.domain])
    found["scheme"] = fingerprints.of_scheme(options.scheme, [builder])
    found["saved times"] = fingerprints.of_data(job.legs.last_step.astype(np.int32))
    fn = condition = None
    if isinstance(collector, Applying) and (fn := collector.function) is not None:
        found["fn"] = fingerprints.of_statistic(fn, collector.shapes(builder.domain.shape))
    if isinstance(collector, FirstPassage):
        found["condition"] = fingerprints.of_statistic(condition := collector.condition)
    given = {
        "saved times": job.legs.last_step,
        "scheme": np.concatenate([[], *map(np.ravel, jax.tree.leaves(job.scheme))]),
        "u0": job.u0,
    }
    probes = run_probes(builder, (options.t0, options.t1), given, fn, condition)
    return Identity(
        # The name of a user's scheme has no bearing on the run.
        settings if is_jaxltes(options.scheme) else settings | {"scheme": "your own"},
        found,
        probes,
        remarks=remarks,
        format_1=settings | probes,
        only_probed=condensed_u0(builder.domain.problem, job.u0),
    )
