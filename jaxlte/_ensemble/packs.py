"""Jobs that differ only in their numbers, packed to run side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.side_by_side import side_by_side
from .collectors import Collector
from .loop import BatchJob, Carry, Index, proceed
from .schedule import Cadence, Legs

# A job's arrays that are not those of its form's first job, by their place among its leaves.
Departures = dict[int, np.ndarray]


def form_of(job: BatchJob) -> tuple[Any, list[np.ndarray]]:
    """What a compiled program depends on, and the job's arrays."""
    leaves, structure = jax.tree.flatten(dataclasses.replace(job, cadence=None))
    arrays = list(map(np.asarray, leaves))
    return (structure, *((x.shape, x.dtype) for x in arrays)), arrays


class Pack(eqx.Module):
    """Some batches for each device, each of another job. A runner drives it as it does one job."""

    shared: BatchJob  # with None where the jobs differ
    varied: BatchJob  # the rest, with first axes of the devices and of each one's batches
    # If the jobs take different steps: the legs of each, with those axes. `legs` then has the most
    # stages that any job takes in each leg, and in place of the steps, the number of the leg.
    varied_legs: Legs | None
    legs: Legs
    cadence: Cadence | None = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)  # the paths on each device

    @property
    def collector(self) -> Collector:
        return self.shared.collector

    def proceed_on(
        self, device: Any, carry: Carry, legs: Legs, span: tuple[Index, Index], is_idle: bool
    ) -> tuple[Carry, PyTree]:
        def one(varied: BatchJob, varied_legs: Legs | None, carry: Carry) -> tuple[Carry, PyTree]:
            job = dataclasses.replace(eqx.combine(varied, self.shared), cadence=self.cadence)
            if varied_legs is None:
                return proceed(job, carry, legs, span, is_idle)
            return proceed(job, carry, *_window_of(varied_legs, legs, span))

        each: Any = *jax.tree.map(lambda x: x[device], (self.varied, self.varied_legs)), carry
        if len(carry.paths) > 1:
            return side_by_side(one, len(carry.paths), *each, out_axes=(0, 1))
        carry, records = one(*jax.tree.map(lambda x: x[0], each))
        return jax.tree.map(lambda x: x[None], carry), jax.tree.map(lambda x: x[:, None], records)


def _window_of(wanted: Legs, longest: Legs, span: tuple[Index, Index]) -> tuple[Legs, Any]:
    """A job that has finished a leg waits for the others."""
    legs = Legs(*(column[longest.last_step] for column in wanted))
    legs = legs._replace(begin=jnp.where(longest.begin < longest.end, legs.begin, legs.end))
    taken = (jnp.clip(stage - longest.begin, 0, legs.end - legs.begin) for stage in span)
    return legs, tuple(legs.begin[0] + x.sum(dtype=jnp.int32) for x in taken)


class Form:
    """Jobs of one form. It holds the arrays of the first, and knows in which the others differ."""

    def __init__(self, job: BatchJob) -> None:
        (self._structure, *_), self._arrays = form_of(job)
        self._cadence, self._varied = job.cadence, set[int]()

    def admit(self, arrays: list[np.ndarray]) -> Departures:
        pairs = enumerate(zip(arrays, self._arrays, strict=True))
        found = {
            k: x for k, (x, first) in pairs if x is not first and x.tobytes() != first.tobytes()
        }
        self._varied |= found.keys()
        return found

    def job(self, departures: Departures) -> BatchJob:
        return self._structure.unflatten(departures.get(k, x) for k, x in enumerate(self._arrays))

    def pack(self, jobs: Sequence[Departures], devices: int) -> Pack:
        def stacked(k: int, first: np.ndarray) -> np.ndarray:
            each = np.stack([job.get(k, first) for job in jobs])
            return each.reshape(devices, len(jobs) // devices, *first.shape)

        arrays = list(enumerate(self._arrays))
        varied = self._structure.unflatten(
            stacked(k, x) if k in self._varied else None for k, x in arrays
        )
        shared = self._structure.unflatten(None if k in self._varied else x for k, x in arrays)
        legs, varied_legs, cadence = shared.legs, None, self._cadence
        if any(column is not None for column in varied.legs):
            shape = devices, len(jobs) // devices, -1
            columns = zip(*(self.job(job).legs for job in jobs), strict=True)
            varied_legs, cadence = Legs(*(np.reshape(x, shape) for x in columns)), None
            stages = (varied_legs.end - varied_legs.begin).max(axis=(0, 1))
            end, numbers = np.cumsum(stages, dtype=np.int32), np.arange(len(stages), dtype=np.int32)
            legs = Legs(end - stages, end, numbers, numbers)
        shared, varied = (dataclasses.replace(x, legs=None) for x in (shared, varied))
        return Pack(
            shared, varied, varied_legs, legs, cadence, shared.batch_size * len(jobs) // devices
        )
