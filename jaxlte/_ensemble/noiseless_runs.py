"""One path of a problem without its noise, run in several ways by one compiled program."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._analysis.posed import PosedProblem, local_inputs
from .._checkpoints.digests import is_jaxltes
from .._core.compiler import compiled_quickly
from .._core.mode import Mode
from .._core.tracing import to_working
from .._schemes.names import without_reaction
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.scheme import batched
from .._schemes.splitting import LTE
from .collectors import KeepValues
from .loop import BatchJob, run_batch
from .options import CallOptions
from .schedule import Schedule

Fields = Float[np.ndarray, "times species nodes"]

FEWEST_IN_REFERENCE = 64
# The fewest and the most saved times that are judged, and the values that they should hold.
_TIMES, _MOST_KEPT = (8, 128), 2**17
# Evenly over a cell, in its units. Each axis takes them in another order.
SHIFTS = np.array([[-3, -1, 1], [-1, 3, -3], [1, -3, 3], [3, 1, -1]]) / 8


class NoiselessRuns:
    """One noiseless path, with any multiple of some number of steps."""

    def __init__(self, posed: PosedProblem, options: CallOptions, steps: int) -> None:
        self.posed, self.steps, self.t0 = posed, steps, options.t0
        duration = options.t1 - options.t0
        # A user's own scheme is taken to err as LTE does.
        self.scheme = batched(options.scheme if is_jaxltes(options.scheme) else LTE())
        self.builder = NoiselessBuilder(posed, duration / steps, is_natural=False, mode=Mode("cpu"))
        times = np.array(options.ts if isinstance(options.ts, tuple) else [options.t1])
        saves = np.unique(np.round((times - options.t0) / duration * steps).clip(1, steps))
        count = np.clip(_MOST_KEPT // math.prod(posed.domain.shape), *_TIMES)
        self.saves = saves[np.linspace(0, len(saves) - 1, count).round().astype(int)]
        self.start = posed.u0.reshape(-1, *posed.domain.shape).mean(axis=0, keepdims=True)

    @np.errstate(all="ignore")
    def error(self, factor: int, negligible: float) -> tuple[float, Float[np.ndarray, " species"]]:
        """The largest relative one, or NaN if a run fails; and each species' largest value."""
        finer = max(4, math.ceil(FEWEST_IN_REFERENCE / (factor * self.steps)))
        ours, reference = self._fields(factor), self._fields(factor * finer, 2)
        sizes = self._sizes(reference)
        largest = sizes.max(axis=2, keepdims=True)
        ever = np.maximum(largest.max(axis=0), self._sizes(self._flat(self.start)).max(axis=2).T)
        # A species that has all but vanished is negligible too.
        sizes = np.maximum(sizes, negligible * np.maximum(largest, 0.03 * ever))
        rounding = 16 * np.finfo(ours.dtype).eps * abs(reference) + 1e6 * np.finfo(ours.dtype).tiny
        misses = np.maximum(abs(ours - reference) - rounding, 0)
        error = np.where(misses == 0, 0, misses / sizes).max() * finer / (finer - 1)
        return float(error), ever[:, 0]

    @np.errstate(all="ignore")
    def error_of_edges(self, negligible: float) -> float:
        """That of a species' total, from reading the drift at nodes and not over their cells."""
        domain = self.posed.domain
        cells = np.broadcast_to(domain.space.cells, domain.space.shape)[domain.is_free_for_any]
        ours = self._sizes(self._fields(1)) @ cells
        shifted = (self._fields(1, builder=self._shifted(shift)) for shift in SHIFTS)
        true = np.mean([self._sizes(fields) @ cells for fields in shifted], axis=0)
        ever = np.maximum(true.max(axis=0), self._sizes(self._flat(self.start)) @ cells)
        return float(np.nan_to_num(abs(ours - true) / np.maximum(true, negligible * ever)).max())

    def _shifted(self, shift: Float[np.ndarray, " axes"]) -> NoiselessBuilder:
        domain = self.posed.domain
        shares = []
        for nodes, count, step in zip(
            domain.sites.shares, domain.space.counts, shift, strict=False
        ):
            moved, is_ring = nodes + step / count, len(nodes) == count
            shares.append(moved % 1 if is_ring else 1 - abs(1 - abs(moved)))
        local = local_inputs(domain.problem.model, domain.sites.at(shares).coordinates, domain.data)
        return self.builder.reading(local)

    def _sizes(self, fields: Fields) -> Fields:
        """From 0 where a species has both signs, as its bound may then mean nothing."""
        box = self.posed.analysis.box
        return abs(fields - np.clip(0, box.lower, box.upper)[:, None])

    def _flat(self, fields: np.ndarray) -> Fields:
        domain = self.posed.domain
        free = np.ravel(domain.is_free_for_any)
        return fields.reshape(len(fields), len(domain.species), -1)[..., free]

    def _fields(
        self, factor: int, fineness: float = 1, builder: NoiselessBuilder | None = None
    ) -> Fields:
        builder = (builder or self.builder).shortened(factor, fineness)
        saves = (self.saves * factor).astype(np.int32)
        job = BatchJob(
            without_reaction(self.scheme),
            *to_working((self.scheme.build(builder), self.start, builder.walls(), None)),
            faults=np.zeros((), np.uint32),
            collector=KeepValues(None),
            legs=Schedule(saves[-1], builder.dt, saves, None).legs(self.scheme.closes),
            clock=to_working((self.t0, builder.dt)),
            key_data=np.zeros(2, np.uint32),  # type: ignore[arg-type]
            batch_size=1,
            expected_steps=1,
            cadence=None,
            is_guarded=False,
        )
        return self._flat(np.asarray(compiled_quickly(_path)(job))[0])


def _path(job: BatchJob) -> Array:
    return run_batch(job, jnp.int32(0), jnp.int32(1))[1]
