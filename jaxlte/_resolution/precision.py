"""The warning for a drift that float32 cannot compute where the field goes."""

import jax
import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.joint_analysis import JointAnalysis
from .._core.tracing import Numeric, known, to_working, working_dtype
from .._expression.pointwise import Pointwise
from .coupling import AnyErrorModel
from .estimates import ErrorModel
from .warning import warn

_REMEDY = (
    "where its terms underflow, overflow or cancel. Choose units in which {} is nearer 1, write "
    "expm1 for exp - 1, or turn on float64 with jax.config.update('jax_enable_x64', True)."
)


def check_precision(analysis: Analysis | JointAnalysis, error_model: AnyErrorModel) -> None:
    """Terms may underflow, as u⁴ does at 10⁻¹², or cancel, as 1 - exp(-u) does at 10⁻⁸."""
    is_exempt = working_dtype() == np.float64 or analysis.probe is None or not analysis.is_known
    if is_exempt or known(error_model) is None:
        return
    if isinstance(analysis, JointAnalysis):
        _check_jointly(analysis, 1 / (error_model.pull + 1 / error_model.duration))
        return
    assert isinstance(error_model, ErrorModel)
    visited = error_model.visited
    u, sites = to_working((visited.u[1:-1, None], [x[None] for x in error_model.table.sites]))
    true = analysis.rates(u, sites)[0]
    with jax.core.eval_context():
        errors = abs(np.asarray(_values(Pointwise(analysis.drift.function, sites), u)) - true)
    errors = np.where(np.isfinite(true), np.nan_to_num(errors, nan=np.inf), 0)
    error, time = errors.mean(), 1 / (error_model.pull + 1 / error_model.duration)
    if (
        error > 0.02 * np.nanmean(abs(true))
        and error * time > 0.02 * error_model.distance(u).mean()
    ):
        if "random_bits" in str(analysis.drift.function.program.jaxpr):
            return  # float64 draws other numbers
        worst = np.unravel_index(errors.argmax(), errors.shape)
        warn(
            f"float32 cannot compute the drift near u = {u[worst[0], 0]:.3g}, {_REMEDY.format('u')}"
        )


def _check_jointly(analysis: JointAnalysis, time: float) -> None:
    """An error builds up for `time`. A steady noise's strength was found in float64."""
    u, sites = to_working(analysis.trajectories[:2])
    true = analysis.probe(u, sites)
    errors = np.nan_to_num(abs(analysis.working(u, sites) - true), nan=np.inf)
    errors = np.where(np.isfinite(true), errors, 0).mean(axis=0)
    is_read = [True, *(x.at_reference is None for x in analysis.directions)]
    effects = errors * np.array([time, *[time**0.5] * len(analysis.directions)])[:, None]
    is_off = errors > 0.02 * np.nan_to_num(abs(true), posinf=0).mean(axis=0)
    is_off &= (effects > 0.02 * analysis.box.distance(u).mean(axis=0)) & np.array(is_read)[:, None]
    for field, row in np.argwhere(is_off)[:1]:
        name = analysis.probe.species[row]
        warn(
            f"float32 cannot compute {'a noise' if field else 'the drift'} of {name} near {name} = "
            f"{u[:, row].mean():.3g}, {_REMEDY.format('each species')}"
        )


@jax.jit
def _values(drift: Pointwise, u: Numeric) -> Numeric:
    return drift(u)
