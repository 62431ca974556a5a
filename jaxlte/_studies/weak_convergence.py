"""The weak-convergence study."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from .._checkpoints import fingerprints
from .._checkpoints.chunks import Memory, SweepFolder
from .._checkpoints.folder import stored_settings
from .._checkpoints.identity import Identity, as_it_began, map_remarks
from .._checkpoints.sampled_values import PREFIX, condensed_u0, sweep_probes
from .._core import checks
from .._core.atomic import PathLike, check_writable
from .._core.tables import Row
from .._core.tracing import working_dtype
from .._ensemble.layout import Devices, Layout, resolve_devices
from .._ensemble.options import CallOptions
from .._problems.problem import Intervals, Problem, field_shape, node_names, start_axes
from .._results.convergence import Convergence
from .._results.settings import SettingsRecord, describe_run
from .._schemes.matched import Matched
from .._schemes.names import full_name, named_schemes, resolve_scheme
from .._schemes.scheme import Scheme, default_ratio
from .errors import final_error, sup_error, tabulate_errors
from .levels import NETWORK_LABEL, Level, plan_levels
from .observables import Pointwise, TestFunctions, resolve_test_functions
from .sweep import Store, Task, Workload, estimate_work, on_first_host, plan_task, run_tasks


def weak_convergence(
    problem: Problem,
    *,
    levels: Sequence[int],
    reference: int,
    t1: float = 1.0,
    samples: int = 2500,
    key: PRNGKeyArray,
    schemes: str | Sequence[str | Scheme] = ("lte",),
    test_functions: TestFunctions = ("F1", "F2"),
    reference_scheme: str | Scheme | None = None,
    fixed_n: Intervals | None = None,
    dt_factor: float = 1.0,
    out: PathLike | None = None,
    dry_run: bool = False,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Convergence | Workload:
    """Measure |E F(u) - E F(u_reference)| on coarse grids, and fit its order in dt.

    Args:
        levels: numbers of grid intervals, each with `dt_factor` times its scheme's default dt.
        reference: the same for the reference run. Every level must divide it.
        test_functions: "F1", "F2", formulas in `u` or pointwise functions; or a dict of them.
            With several species they act on each, and a formula may also name them.
        reference_scheme: by default "strang", or "matched2" or "matched" if among `schemes` and
            the grid is refined. If a level equals the reference, the first scheme instead: that
            level is a null check.
        fixed_n: refine time alone on this grid. `levels` and `reference` then count steps.
        out: a folder for checkpoints and results. The same call resumes from it.
        dry_run: return the remaining work and its estimated time, and write nothing.

    The other arguments are those of `simulate`. All runs are independent.
    """
    options = CallOptions(None, t1, samples, key, batch_size=batch_size, devices=devices)
    t1, key = options.t1, options.key
    samples, dt_factor = (
        checks.count("samples", samples, minimum=2),
        checks.positive("dt_factor", dt_factor),
    )
    fixed_n = NETWORK_LABEL if node_names(problem) else fixed_n  # only time can be refined
    checks.require_concrete("problem", problem)
    # On several hosts only the first touches the folder; the others keep a store in memory.
    chosen = resolve_devices(options.devices)
    first_host = functools.partial(on_first_host, Layout(chosen, len(chosen) > 1))
    problem = as_it_began(problem, first_host(lambda: stored_settings(out, SweepFolder.kind)))
    if start_axes(problem) > (0 if fixed_n is None else np.size(problem.length)):
        raise ValueError("u0 must suit every level: give a function of x, a formula or a number.")
    methods, levels = named_schemes(schemes), list(levels)
    if reference_scheme is None:
        passes = max(x.passes if isinstance(x, Matched) else 0 for x in methods.values())
        best = ("strang", "matched", "matched2")[passes if fixed_n is None else 0]
        reference_scheme = next(iter(methods.values())) if reference in levels else best
    exact, grids = resolve_scheme(reference_scheme), {}
    for name, method in methods.items():
        ratios = default_ratio(method), default_ratio(exact)
        grids[name], fine = plan_levels(problem, levels, reference, t1, fixed_n, dt_factor, ratios)
    functions = resolve_test_functions(test_functions, problem.model)

    # The reference is observed only where some level needs it.
    every = [level for of_scheme in grids.values() for level in of_scheme]
    times = np.unique(np.concatenate([level.shared_steps(fine)[1] for level in every]))
    nodes = np.unique(np.concatenate([level.nodes_in(fine, problem) for level in every]))

    def plan(name: str, scheme: Scheme, level: Level, points: Any) -> Task:
        for_scheme = options.replace(scheme=scheme)
        return plan_task(name, problem, level, points, list(functions.values()), for_scheme)

    tasks = [plan("reference", scheme=exact, level=fine, points=(times, nodes))]
    for name, method in methods.items():
        for level in grids[name]:
            common = np.unravel_index(level.nodes_in(fine, problem), field_shape(problem, fine.n))
            ratio, ndim = 1 if fixed_n else fine.n // level.n, np.size(problem.length)
            coarse = (*common[:-ndim], *(index // ratio for index in common[-ndim:]))
            points = (
                level.shared_steps(fine)[0],
                np.ravel_multi_index(coarse, field_shape(problem, level.n)),
            )
            tasks.append(plan(_task_name(name, level), scheme=method, level=level, points=points))

    settings, _ = describe_run(
        problem,
        key,
        t1=t1,
        levels=next(iter(grids.values())),
        reference=fine,
        schemes=list(methods),
        reference_scheme=full_name(exact),
        test_functions=list(functions),
    )

    def compare(store: Store) -> list[Row]:
        truth, rows = store.total("reference", samples), []
        true_mean, true_stderr = truth.mean, truth.stderr
        for name in methods:
            errors: list[list[Any]] = [[] for _ in functions]
            for level in grids[name]:
                moments = store.total(_task_name(name, level), samples)
                at = np.ix_(
                    np.searchsorted(times, level.shared_steps(fine)[1]),
                    np.arange(len(functions)),
                    np.searchsorted(nodes, level.nodes_in(fine, problem)),
                )
                with np.errstate(invalid="ignore"):
                    difference = moments.mean - true_mean[at]
                # Even without noise, a mean is not known better than its rounding.
                rounding = np.finfo(working_dtype()).eps * np.abs(true_mean[at])
                stderr = np.hypot(np.hypot(moments.stderr, true_stderr[at]), rounding)
                for index, series in enumerate(errors):
                    pair = difference[:, index], stderr[:, index]
                    series.append((sup_error(*pair), final_error(*pair)))
            for function, series in zip(functions, errors, strict=True):
                table = tabulate_errors(grids[name], fine, series, t1, samples)
                rows += [{"scheme": name, "test_function": function} | row for row in table]
        return rows

    stores: list[Store] = [Memory()]
    with contextlib.ExitStack() as stack:

        def open_folder() -> None:
            if out is not None:
                from .._files.hdf5 import require_h5netcdf

                if not dry_run:
                    require_h5netcdf()
                identity = _identity(
                    settings, tasks, functions, test_functions, [exact, *methods.values()]
                )
                stores.append(folder := SweepFolder(out, identity))
                if not dry_run:
                    stack.enter_context(folder.locked())
                    for name in folder.results:
                        check_writable(folder.path / name)

        first_host(open_folder)
        store = stores[-1]
        if dry_run:
            return estimate_work(tasks, store, samples)
        new_paths = run_tasks(tasks, store, samples, progress)
        rows = first_host(lambda: compare(store))
        study = Convergence(rows, settings | {"samples": samples}, new_paths)
        if out is not None:
            first_host(lambda: study.save(out))
        return study


def _task_name(scheme: str, level: Level) -> str:
    return f"{scheme}-n{'x'.join(map(str, np.ravel(level.n)))}-steps{level.steps}"


def _identity(
    described: SettingsRecord,
    tasks: Sequence[Task],
    functions: dict[str, Pointwise],
    given: TestFunctions,
    schemes: list[Scheme],
) -> Identity:
    """What must be the same for a folder to serve. The reference comes first in both lists."""
    settings = {name: value for name, value in described.items() if name != "version"}
    builders, options = [task.run.builder for task in tasks], tasks[0].run.options
    found = fingerprints.of_problem([builder.domain for builder in builders])
    for index, scheme in enumerate(schemes):
        builders_of_scheme = [
            task.run.builder for task in tasks if task.run.options.scheme is scheme
        ]
        name = f"scheme {full_name(scheme)}" if index else "reference_scheme"
        found[name] = fingerprints.of_scheme(scheme, builders_of_scheme)
    old = sweep_probes(builders[0], (options.t0, options.t1), functions, schemes)
    probes = {name: probe for name, probe in old.items() if "test function" not in name}
    only_probed, labels = condensed_u0(builders[0].domain.problem, builders[0].u0), {}
    listed = [given] if isinstance(given, str) or callable(given) else given
    sources = listed.values() if isinstance(listed, Mapping) else listed
    # Chunks hold the test functions by position, so their names may change.
    for index, (name, source) in enumerate(zip(functions, sources, strict=True), 1):
        labels[place := f"test function {index}"] = label = f"test function {name}"
        found[place], probes[PREFIX + place] = (
            fingerprints.of_pointwise(source),
            old[PREFIX + label],
        )
        only_probed += (place,) * (source != name)
    unnamed = settings | {"test_functions": len(functions)}
    remarks = map_remarks(builders[0].domain.problem)
    return Identity(unnamed, found, probes, settings | old, only_probed, labels, remarks)
