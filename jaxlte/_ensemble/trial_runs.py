"""The runs without noise by which a step or a grid is tried, and what they cost."""

import math

import numpy as np
from jaxtyping import Float

from .._analysis.posed import PosedProblem
from .._checkpoints.digests import is_jaxltes
from .._core.mode import Mode
from .._resolution.error_model import ErrorModel
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.scheme import batched
from .._schemes.splitting import LTE
from .options import CallOptions
from .trial_paths import trial_paths

Fields = Float[np.ndarray, "times species nodes"]

# Values times steps that a trial may take, and the values that cost as much as a step itself.
MOST_WORK, _VALUES_FOR_A_STEP = 6e7, 200
FEWEST_IN_REFERENCE = 64
# The fewest and the most saved times that are judged, and the values that they should hold.
_TIMES, _MOST_KEPT = (8, 128), 2**17


class TrialRuns:
    """A problem without its noise, with any multiple of some number of steps."""

    def __init__(
        self,
        posed: PosedProblem,
        options: CallOptions,
        steps: int,
        builder: type[NoiselessBuilder] = NoiselessBuilder,
    ) -> None:
        self.posed, self.steps = posed, steps
        duration = options.t1 - options.t0
        # A user's own scheme is taken to err as LTE does.
        self._scheme = batched(options.scheme if is_jaxltes(options.scheme) else LTE())
        self._builder = builder(posed, duration / steps, is_natural=False, mode=Mode("cpu"))
        count = np.clip(_MOST_KEPT // math.prod(posed.domain.shape), *_TIMES)
        every = np.linspace(options.t0, options.t1, count + 1)
        times = every if options.ts == "all" else np.array(options.ts or [options.t1])
        saves = np.unique(np.round((times - options.t0) / duration * steps).clip(1, steps))
        self.saves = saves[np.linspace(0, len(saves) - 1, count).round().astype(int)]
        self.start = posed.mean_start.reshape(1, len(posed.domain.species), -1)

    def fields(self, saves: np.ndarray, factor: int = 1, refinement: float = 1) -> Fields:
        """With `factor` times the steps. `refinement` divides the substeps of the drift's flow."""
        return self.paths(saves, factor, 1, refinement)[0]

    def paths(
        self, saves: np.ndarray, factor: int, count: int, refinement: float = 1
    ) -> np.ndarray:
        """Such fields, for a builder whose paths differ."""
        builder = self._builder.shortened(factor, refinement)
        fields = trial_paths(builder, self._scheme, saves * factor, count)
        return fields.reshape(count, len(saves), *self.start.shape[1:])

    def sizes(self, fields: Fields) -> Fields:
        """From 0 where a species has both signs, as its bound may then mean nothing."""
        box = self.posed.analysis.box
        return abs(fields - np.clip(0, box.lower, box.upper)[:, None])


def work_of(posed: PosedProblem, error_model: ErrorModel, values: int, steps: float) -> float:
    """In values times steps or substeps."""
    substeps = 1.5 * foldings_of(error_model) * (posed.analysis.sde is None)
    return (values + _VALUES_FOR_A_STEP) * max(steps, FEWEST_IN_REFERENCE, substeps)


def foldings_of(error_model: ErrorModel) -> float:
    """The drift's fastest rate, times the length of the run."""
    rates = (abs(part.visited.slopes).max() for part in error_model.parts)
    return float(max(*rates, *error_model.coupling[:3])) * error_model.duration
