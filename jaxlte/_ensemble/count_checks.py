"""Whole numbers that are probably not meant as they will be run."""

import numpy as np

from .._analysis.actions import cell_sizes
from .._analysis.posed import PosedProblem
from .._core.tracing import enable_x64, working_dtype
from .._counts.hops import moving_rows
from .._models.species import listed
from .._problems.event import parsed
from .._resolution.warning import warn
from .count_rates import channels_of, rates_in_a_cell
from .options import CallOptions

_DEFAULT_N, _CROWD = 64, 10
_OFTEN = 0.02


@np.errstate(all="ignore")
def check_counts(posed: PosedProblem, options: CallOptions) -> None:
    _check_range(posed)
    _check_switches(posed)
    if not options.t0:
        _check_founders(posed)
        _check_cells(posed, options)


def _check_range(posed: PosedProblem) -> None:
    """Rates in moles and litres may pass the range of float32 on the way to a plain number."""
    if working_dtype() != np.float32:
        return
    states, size = posed.analysis.trajectories.states, float(cell_sizes(posed.domain).max())
    ours = rates_in_a_cell(posed, states, size)
    with enable_x64(True):
        true = rates_in_a_cell(posed, states, size)
    usual = np.maximum(abs(true).max(axis=1), 1e-6 / posed.analysis.duration)
    for k in np.flatnonzero(
        np.median(abs(ours - true), axis=1) > 1e-2 * np.median(abs(true), axis=1) + 1e-4 * usual
    )[:1]:
        raise ValueError(
            f"float32 cannot work out the rate of {channels_of(posed)[k].text!r:.80}, as its "
            "factors are too large or too small. Enable float64 (jax_enable_x64)."
        )


def _check_switches(posed: PosedProblem) -> None:
    problem, names = posed.domain.problem, posed.domain.species_names
    written = {row for x in problem.events for row, _ in parsed(x, problem.model).values}
    reacting = {row for x in channels_of(posed) for row, _ in (*x.needs, *x.changes)}
    if rows := sorted(written.intersection(moving_rows(posed.domain)) - reacting):
        switches = listed([names[row] for row in rows])  # type: ignore[index]
        warn(
            f"an event sets {switches}, which no reaction changes, but it moves between the nodes "
            "as individuals do. For a switch, give diffusivity as a dict by species, "
            "with 0 for it.",
            UserWarning,
        )


def _check_founders(posed: PosedProblem) -> None:
    domain = posed.domain
    amounts = (posed.mean_start * domain.is_free * domain.space.cells).reshape(
        len(domain.species), -1
    )
    is_each = posed.u0.ndim > len(domain.shape)
    absent = (
        np.clip(1 - amounts, 0, 1).prod(axis=1) * (amounts.sum(axis=1) > _OFTEN) * (not is_each)
    )
    for row in np.flatnonzero(absent > _OFTEN)[:1]:
        warn(
            f"{absent[row]:.0%} of the paths start without any {domain.species_names[row]}, as "  # type: ignore[index]
            "the start is rounded at random in each cell. For one individual, give u0 as an array "
            "with 1 / size at one node, where a grid's sizes are a result's `cells`.",
            UserWarning,
        )


def _check_cells(posed: PosedProblem, options: CallOptions) -> None:
    """The default grid is no range of interaction that anyone chose."""
    names = set(posed.domain.species_names or ())
    reads = ((x.rate, x.rate.used & names) for x in channels_of(posed))
    is_linear = all(
        len(used) <= 1 and all(rate.power_of(x) == 1 for x in used) for rate, used in reads
    )
    crowd = posed.analysis.reach[1].sum() * cell_sizes(posed.domain).max()
    if (
        posed.domain.space.names is None
        and options.n == _DEFAULT_N
        and not is_linear
        and crowd < _CROWD
    ):
        warn(
            f"with the default n a cell holds about {crowd:.2g} individuals at most, and only "
            "those in one cell meet, so the result depends on the grid. Pass an n for which a cell "
            f"is the range within which they interact; n=[{_DEFAULT_N}, ...] by axis confirms "
            "this one."
        )
