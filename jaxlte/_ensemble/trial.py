"""The error of a step, measured by running the problem without its noise.

Estimates see only the causes that they know. This judges every node and species, and the drift's
own substeps too, wherever one path costs little.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._analysis.posed import PosedProblem
from .._checkpoints.digests import is_jaxltes
from .._core.mode import Mode
from .._core.tracing import Numeric
from .._expression.facts import polynomial_degree
from .._resolution.error_model import ErrorModel
from .._resolution.step_choice import KEPT
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.scheme import batched, traits_of
from .._schemes.splitting import LTE
from .noiseless_path import noiseless_path
from .options import CallOptions

Fields = Float[np.ndarray, "times species nodes"]

# A value below this share of its species' largest is judged as if it were that large.
NEGLIGIBLE = 3e-3
_AIM = 0.02
# Values times steps that all trials may take, and the values that cost as much as a step itself.
MOST_WORK, _VALUES_FOR_A_STEP = 6e7, 200
_FEWEST_IN_REFERENCE = 64
# The fewest and the most saved times that are judged, and the values that they should hold.
_TIMES, _MOST_KEPT = (8, 128), 2**17
# Under strong noise a curved drift has paths far from the noiseless one, which then says less.
_MOST_FACTOR_IN_NOISE = 4


class Trial(NamedTuple):
    """What was measured."""

    factor: int = 1  # by which the steps must be multiplied
    error: float = 0.0  # that may be left then
    negligible: Numeric = 0.0  # for each species


def tried(posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int) -> Trial:
    """Whole multiples keep the steps on the jumps and saved times that they were laid along."""

    def work(factor: int) -> float:
        # The reference takes four times the steps of the run that it judges.
        return work_of(posed, errors, math.prod(posed.domain.shape), 5 * factor * steps)

    if work(1) > MOST_WORK or _is_plainly_enough(posed, options, errors, steps):
        return Trial()
    runs, blur = NoiselessRuns(posed, options, steps), blur_of(posed, errors)
    order = 1 if traits_of(options.scheme).halved is None else 1.5
    factor, room, measured = 1, MOST_WORK, []
    while True:
        room -= work(factor)
        error, largest = runs.error(factor, max(blur, NEGLIGIBLE))
        found = Trial(factor, negligible=NEGLIGIBLE * np.nan_to_num(largest, posinf=0))
        if not error > KEPT:  # a run that fails says why itself
            return found
        measured.append(error)
        needed = math.ceil(factor * min(error / _AIM, 16) ** (1 / order))
        if blur > 0.03 and needed >= _MOST_FACTOR_IN_NOISE:
            return found._replace(factor=_MOST_FACTOR_IN_NOISE)
        if work(needed) > room:
            # Only a small error that has never risen is known to fall as the order says.
            if error < 16 * _AIM and (np.diff(measured) < 0).all():
                return found._replace(factor=needed)
            return found._replace(error=error)
        factor = needed


def work_of(posed: PosedProblem, errors: ErrorModel, values: int, steps: float) -> float:
    """In values times steps or substeps."""
    substeps = 1.5 * steepest_of(errors) * errors.duration * (posed.analysis.sde is None)
    return (values + _VALUES_FOR_A_STEP) * max(steps, _FEWEST_IN_REFERENCE, substeps)


def steepest_of(errors: ErrorModel) -> float:
    rates = (abs(part.visited.slopes).max() for part in errors.parts)
    return float(max(*rates, *errors.coupling[:3]))


def _is_plainly_enough(
    posed: PosedProblem, options: CallOptions, errors: ErrorModel, steps: int
) -> bool:
    """Such a step is not worth the wait for one more program."""
    traits, sde = traits_of(options.scheme), posed.analysis.sde
    if errors.forcings:
        return False
    if sde is not None and not traits.is_euler:
        (part,) = errors.parts
        is_level = part.start.low == part.start.high == part.start.walls[0] == part.start.walls[1]
        is_level &= not (part.varies_in_space or part.space.leak or part.space.is_carried)
        if (is_level and not part.space.is_network) or (
            sde.is_driftless and traits.heat == "exact"
        ):
            return True
    pushes = (abs(part.visited.f).max() / part.size for part in errors.parts)
    foldings = max(steepest_of(errors), *pushes) * errors.duration
    return steps >= 512 and foldings * (1 + foldings) < 0.005 * steps


def blur_of(posed: PosedProblem, errors: ErrorModel) -> float:
    """The spread of the paths over the field's size, or 0 if their mean is the noiseless path."""
    analysis = posed.analysis
    if polynomial_degree(analysis.drift.function, analysis.blocks) <= 1:
        return 0.0
    spreads = (
        (part.space.strength * (part.visited.g**2).mean() / (part.pull + 1 / part.duration)) ** 0.5
        / part.size
        for part in errors.parts
    )
    return float(min(max(spreads), 1))


class NoiselessRuns:
    """One noiseless path, with any multiple of some number of steps."""

    def __init__(self, posed: PosedProblem, options: CallOptions, steps: int) -> None:
        self.posed, self.steps = posed, steps
        duration = options.t1 - options.t0
        # A user's own scheme is taken to err as LTE does.
        self.scheme = batched(options.scheme if is_jaxltes(options.scheme) else LTE())
        self.builder = NoiselessBuilder(posed, duration / steps, is_natural=False, mode=Mode("cpu"))
        times = np.array(options.ts if isinstance(options.ts, tuple) else [options.t1])
        saves = np.unique(np.round((times - options.t0) / duration * steps).clip(1, steps))
        count = np.clip(_MOST_KEPT // math.prod(posed.domain.shape), *_TIMES)
        self.saves = saves[np.linspace(0, len(saves) - 1, count).round().astype(int)]
        self.start = posed.mean_start[None]

    @np.errstate(all="ignore")
    def error(self, factor: int, negligible: float) -> tuple[float, Float[np.ndarray, " species"]]:
        """The largest relative one, or NaN if a run fails; and each species' largest value."""
        finer = max(4, math.ceil(_FEWEST_IN_REFERENCE / (factor * self.steps)))
        ours, reference = self._fields(factor, 1), self._fields(factor * finer, 2)
        sizes = self.sizes(reference)
        largest = sizes.max(axis=2, keepdims=True)
        ever = np.maximum(largest.max(axis=0), self.sizes(self._flat(self.start)).max(axis=2).T)
        # A species that has all but vanished is negligible too.
        sizes = np.maximum(sizes, negligible * np.maximum(largest, 0.03 * ever))
        rounding = 16 * np.finfo(ours.dtype).eps * abs(reference) + 1e6 * np.finfo(ours.dtype).tiny
        misses = np.maximum(abs(ours - reference) - rounding, 0)
        error = np.where(misses == 0, 0, misses / sizes).max() * finer / (finer - 1)
        return float(error), ever[:, 0]

    def sizes(self, fields: Fields) -> Fields:
        """From 0 where a species has both signs, as its bound may then mean nothing."""
        box = self.posed.analysis.box
        return abs(fields - np.clip(0, box.lower, box.upper)[:, None])

    def _flat(self, fields: np.ndarray) -> Fields:
        domain = self.posed.domain
        free = np.ravel(domain.is_free_for_any)
        return fields.reshape(len(fields), len(domain.species), -1)[..., free]

    def _fields(self, factor: int, fineness: float) -> Fields:
        builder = self.builder.shortened(factor, fineness)
        return self._flat(noiseless_path(builder, self.scheme, self.saves * factor))
