"""What a calibration aims at: observed statistics and their covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._calls.gradient import Experiment
from .._core import checks
from .._core.tracing import to_working, working_dtype
from .._models.models import species_of


class Observations(NamedTuple):
    """The statistics that a fit must match, and how well they are known."""

    mean: Float[np.ndarray, "statistics"]
    covariance: Float[np.ndarray, "statistics statistics"]

    @property
    def weights(self) -> Float[np.ndarray, "statistics"]:
        """Inverse variances. A statistic that does not vary, as at a Dirichlet end, has none."""
        variance = np.diag(self.covariance)
        varies = variance > (np.finfo(working_dtype()).eps * self.mean) ** 2
        return np.divide(1, variance, out=np.zeros_like(variance), where=varies)


def gather_observations(
    experiment: Experiment,
    nodes: tuple[int, ...],
    snapshots: ArrayLike | None,
    observed: ArrayLike | None,
    observed_stderr: ArrayLike | None,
) -> Observations:
    if (snapshots is None) == (observed is None) or (observed is None) != (observed_stderr is None):
        raise ValueError("give either snapshots, or observed together with observed_stderr.")
    function, times = experiment.collector.function, len(experiment.ts)
    if snapshots is not None:
        fields = checks.real_array("snapshots", snapshots)
        # A species that was not observed may be NaN, if fn leaves it out.
        if experiment.problem.mask is None and species_of(experiment.problem.model) is None:
            _finite("snapshots", fields)
        fields = fields[:, None] if fields.ndim == 1 + len(nodes) else fields
        if fields.shape[1:] != (times, *nodes) or len(fields) < 2:
            raise ValueError(
                f"snapshots has shape {np.shape(snapshots)}; "
                f"give (paths, {times}, {', '.join(map(str, nodes))}), "
                "with at least two independent paths at the times ts."
            )
        statistics = jax.vmap(jax.vmap(function))(jnp.asarray(to_working(fields)))
        values = _finite("fn of the snapshots", statistics).reshape(len(fields), -1)
        return Observations(values.mean(axis=0), np.atleast_2d(np.cov(values.T)) / len(values))
    shape = (times, *function.shapes.shape)
    mean, stderr = _finite("observed", observed), _finite("observed_stderr", observed_stderr)
    if mean.shape != shape and (1, *mean.shape) != shape:
        raise ValueError(f"observed has shape {mean.shape}; give {shape}, a row for each time.")
    if stderr.shape not in ((), mean.shape) or (stderr <= 0).any():
        raise ValueError("observed_stderr must be positive: one number, or shaped like observed.")
    return Observations(mean.ravel(), np.diag(np.broadcast_to(stderr, mean.shape).ravel() ** 2))


def _finite(name: str, value: ArrayLike | None) -> np.ndarray:
    array = checks.real_array(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values; remove them.")
    return array
