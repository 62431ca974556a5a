"""How many paths each scheme keeps inside the bounds."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._coefficients.varying import is_number
from .._core import checks
from .._ensemble.collectors import CountInside
from .._ensemble.eager import Runner
from .._ensemble.layout import Devices
from .._ensemble.options import CallOptions
from .._ensemble.progress import progress_bar
from .._ensemble.run import prepare
from .._models.models import bounds_of
from .._problems.problem import Intervals, Problem, check_problem
from .._results.binomial import clopper_pearson
from .._results.boundary import BoundaryTable
from .._schemes.names import named_schemes
from .._schemes.scheme import Scheme

# "matched" is left out, as it refuses the long steps that such a table is about.
DEFAULT_SCHEMES = ("lte", "strang", "em", "sem", "exp")


def boundary_table(
    problem: Problem,
    *,
    noises: Sequence[float] | None = None,
    schemes: Sequence[str | Scheme] = DEFAULT_SCHEMES,
    n: Intervals = 16,
    t1: float = 1.0,
    samples: int = 2500,
    key: PRNGKeyArray,
    dt: float | None = None,
    batch_size: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> BoundaryTable:
    """Count the paths that are inside the bounds after every step. NaN counts as outside.

    `noises` defaults to the problem's own. No path is stored. The other arguments are those of
    `simulate`.
    """
    options = CallOptions(n, t1, samples, key, dt, "lte", "all", batch_size, devices, progress)
    check_problem(problem)
    checks.require_concrete("problem", problem)
    model_noise = problem.model.noise if is_number(problem.model.noise) else np.nan
    levels = checks.real_array("noises", model_noise if noises is None else noises).ravel()
    if not levels.size:
        raise ValueError("noises is empty; give at least one value.")
    cases = list(itertools.product(levels, named_schemes(schemes).items()))
    runs = [
        prepare(
            problem
            if noises is None
            else eqx.tree_at(
                lambda p: p.model.noise, problem, checks.number("noise", noise, minimum=0)
            ),
            CountInside(bounds_of(problem.model)),
            options.replace(scheme=scheme, is_resolved=False),
        )
        for noise, (_, scheme) in cases
    ]
    rows = []
    with progress_bar(samples * len(runs), progress) as bar:
        for (noise, (name, _)), run in zip(cases, runs, strict=True):
            batches = Runner(run, lambda _, finished, time: bar.update(finished)).batches(
                0, samples
            )
            inside = sum(int(is_inside.sum()) for _, is_inside in batches)
            low, high = map(float, clopper_pearson(inside, samples))
            case = {"scheme": name, "noise": float(noise), "n": n, "dt": float(run.schedule.dt)}
            counts = {"inside": inside, "samples": samples, "share": inside / samples}
            rows.append(case | counts | {"low": low, "high": high})
    return BoundaryTable(rows)
