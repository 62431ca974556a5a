"""Warnings for what float32 cannot compute where the field goes."""

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.posed import PosedProblem
from .._core.tracing import Numeric, known, to_working, working_dtype
from .._domains.network_space import MOST_DENSE_NODES, NetworkSpace
from .error_model import ErrorModel
from .warning import warn


def check_precision(analysis: Analysis, error_model: ErrorModel, negligible: Numeric = 0.0) -> None:
    """Terms may underflow, as u⁴ does at 10⁻¹², or cancel, as 1 - exp(-u) does at 10⁻⁸."""
    is_exempt = working_dtype() == np.float64 or analysis.equation.form is not None
    if is_exempt or not analysis.is_known or known(error_model) is None:
        return
    stand_ins, (u, sites) = analysis.stand_ins, analysis.trajectories[:2]
    if any("random_bits" in node.op for node in stand_ins.working.function.expr.nodes):
        return  # float64 draws other numbers
    if len(analysis.box.bounds) == 1:
        # The noise and the walls widen its range.
        (part,) = error_model.parts
        u, sites = part.visited.u[1:-1, None, None], part.table.sites
    u, sites = to_working((u, sites))
    shape = -1, len(analysis.equation.fields), u.shape[-1]
    true, rounded = (
        probe(u, sites).reshape(shape) for probe in (stand_ins.actual, stand_ins.working)
    )
    errors = np.where(np.isfinite(true), np.nan_to_num(abs(rounded - true), nan=np.inf), 0)
    # An error builds up for this time. A steady noise's strength was found in float64.
    time = 1 / (error_model.pull + 1 / error_model.duration)
    gains = [time, *(time**0.5 * (x.at_reference is None) for x in analysis.directions)]
    u, error = u.reshape(-1, shape[-1]), errors.mean(axis=0)
    is_off = error > 0.02 * np.nan_to_num(abs(true), posinf=0).mean(axis=0)
    sizes = np.maximum(analysis.box.distance(u).mean(axis=0), negligible)
    is_off &= error * np.array(gains)[:, None] > 0.02 * sizes
    for field, row in np.argwhere(is_off)[:1]:
        name, worst = analysis.equation.species[row], errors[:, field, row].argmax()
        whose = f" of {name}" * analysis.equation.has_species_axis
        warn(
            f"float32 cannot compute {'a noise' if field else 'the drift'}{whose} near {name} = "
            f"{u[worst * len(u) // len(errors), row]:.3g}, where its terms underflow, overflow or "
            f"cancel. Choose units in which {'each species' if whose else name} is nearer 1, write "
            "expm1 for exp - 1, or turn on float64 with jax.config.update('jax_enable_x64', True)."
        )


def check_kept_mass(posed: PosedProblem, steps: Numeric) -> None:
    """Each time that an amount moves along a network's edge, a rounding of it may be lost."""
    for space in (species.space for species in posed.domain.species):
        if not isinstance(space, NetworkSpace) or known((space.hops, steps)) is None:
            continue
        moves = 2 * space.hops[0] * (posed.span[1] - posed.span[0])
        moves = min(moves, steps) if space.size <= MOST_DENSE_NODES else moves
        if (
            space.migration.keeps_mass
            and (share := moves * np.finfo(working_dtype()).eps / 2) > 0.05
        ):
            warn(
                f"float32 may lose or gain up to {share:.0%} of the total, which passes "
                f"{moves:.2g} times between the fastest nodes. Join those into one, or turn on "
                "float64 with jax.config.update('jax_enable_x64', True)."
            )
            return
