"""Edges in space and in time that the levels all misplace alike, found without any run."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from .._analysis.analysis import Analysis
from .._analysis.posed import local_inputs
from .._coefficients.varying import is_number
from .._core.tracing import to_working
from .._domains.domain import Domain
from .._ensemble.event_steps import steps_meeting_events
from .._ensemble.run import PreparedRun
from .._expression.timed import depends_on_time
from .._resolution.error_sources import error_model_of
from .._resolution.sampled_drift import held_at
from .._schemes.scheme import traits_of
from .error_bound import Entries, bound
from .grid_view import GridView
from .rung import Statistic, staged

# The nodes of the fine grid, by the dimension. Its intervals are no multiple of any level's.
_FINE = (16_381, 509, 61)
_MOST_CANDIDATES = 4096


def steps_meeting_jumps(run: PreparedRun, least: int) -> int:
    """From `least` up, with their ends as near as may be to the jumps in time.

    The levels share the ends of their steps, so a jump near one is moved there on all of them.
    """
    counts = least + np.arange(min(least // 2, _MOST_CANDIDATES) + 1)
    best = int(counts[jump_errors(run, counts).argmin()])
    return steps_meeting_events(run.builder.posed, run.options, best)


@np.errstate(all="ignore")
def jump_errors(
    run: PreparedRun, steps: Int[np.ndarray, " counts"]
) -> Float[np.ndarray, " counts"]:
    """The relative ones from moving each jump in time to the end of a step."""
    if not depends_on_time(run.job.parts):
        return np.zeros(len(steps))
    dt, traits = run.options.t1 / steps, traits_of(run.options.scheme)
    forcings = error_model_of(run.builder.posed).forcings
    return sum((x.jump_error(dt, traits) for x in forcings), np.zeros(len(steps)))


def fine_domain(finest: Domain) -> Domain:
    counts = finest.space.counts
    scale = max(_FINE[len(counts) - 1] / max(counts), 2)
    return Domain(finest.problem, [round(n * scale) | 1 for n in counts], finest.sites.span)


def missed_share(sums: list[Entries]) -> Entries:
    """By how much of each sum the bound would fall short. The fine grid's come first."""
    fine, levels = sums[0], np.array(sums[1:])
    found, size = bound(levels, 0 * levels), np.abs(sums).max(axis=0)
    share = (abs(found.mean - fine) - found.error) / np.where(size > 0, size, 1)
    return np.where(share > 1e-5, share, 0)


def varies(domain: Domain, analysis: Analysis) -> bool:
    problem, spreads = (
        domain.problem,
        [x.diffusivity for species in domain.species for x in species.grid_space.axis_barriers],
    )
    is_plain = is_number(problem.model.noise) and all(map(is_number, spreads))
    return bool(analysis.local) or problem.mask is not None or not is_plain


def coefficient_sums(domain: Domain, analysis: Analysis, t1: float) -> Entries:
    """The integrals of 1, of the diffusivity, and at some times of the drift and the noise."""
    model, u = domain.problem.model, _typical(domain, analysis)
    local = local_inputs(model, domain.sites.coordinates, domain.data)
    fields = [
        1.0,
        *(
            x.at_nodes
            for species in domain.species
            for x in dict.fromkeys(species.grid_space.axis_barriers)
        ),
    ]
    for t in t1 * np.array([0.13, 0.5, 0.91]):
        fields.append(domain.sites.evaluate("noise", model.noise, t) ** 2)
        if local:
            values = analysis.stand_ins.actual(u.ravel(), held_at(local, t))
            values = values.reshape(*values.shape[:-3] or (1,), *values.shape[-2:])
            fields += [*np.moveaxis(abs(values).sum(axis=-1), -1, 0)]
    return np.array([np.nansum(domain.space.cells * abs(field)) for field in fields])


def statistic_sums(domain: Domain, analysis: Analysis, fn: Statistic) -> list[np.ndarray]:
    """The leaves of the statistic for a level field, which show a window that `fn` itself cuts."""
    field = domain.space.masked(np.broadcast_to(_typical(domain, analysis), domain.shape), np.nan)
    values = _called(staged(fn, GridView(domain)), to_working(field))
    return [np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(values)]


_called = eqx.filter_jit(lambda function, u: function(u))


def _typical(domain: Domain, analysis: Analysis) -> np.ndarray:
    return domain.along_species(analysis.box.origin + 0.37 * analysis.box.inward * analysis.unit)
