"""The paths of a trial, which mostly have no noise, by a program that is quick to compile."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.compiler import compiler_for
from .._core.tracing import to_working
from .._reaction.flow import hopeful, is_mild
from .._schemes.names import without_reaction
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.scheme import BatchedScheme
from .._schemes.with_events import with_events
from .collectors import KeepValues
from .loop import BatchJob, run_batch
from .schedule import Schedule


def trial_paths(
    builder: NoiselessBuilder,
    scheme: BatchedScheme,
    saves: Int[np.ndarray, " times"],
    paths: int = 1,
) -> Float[np.ndarray, "paths times *field"]:
    """From the mean of the starts, after these numbers of steps. A path is NaN once it fails."""
    posed, platform = builder.posed, builder.equation.mode.platform
    start, saves = posed.mean_start[None], saves.astype(np.int32)
    scheme = with_events(posed.domain, scheme)
    job = BatchJob(
        without_reaction(scheme),
        *to_working((scheme.build(builder), start, builder.walls(), None)),
        faults=np.zeros((), np.uint32),
        collector=KeepValues(None),
        legs=Schedule(saves[-1], builder.dt, saves, None).legs(scheme.closes),
        clock=to_working((posed.span[0], builder.dt)),
        key_data=np.zeros(2, np.uint32),  # type: ignore[arg-type]
        batch_size=paths,
        expected_steps=1,
        cadence=None,
        is_guarded=False,
    )
    program = compiler_for(platform, paths * start.size * int(saves[-1]))(_path)
    if is_mild(job, posed.analysis):
        fields = np.asarray(program(hopeful(job)))
        if not np.isnan(fields).any():
            return fields
    return np.asarray(program(job))


def _path(job: BatchJob) -> Array:
    return run_batch(job, jnp.int32(0), jnp.int32(job.batch_size))[1]
