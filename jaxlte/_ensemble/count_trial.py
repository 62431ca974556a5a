"""The bias of the split steps beside their sampling error, from normals in place of their draws."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.posed import PosedProblem, pose
from .._core.fastmath import decay
from .._core.shapes import Fields, Keys
from .._core.tracing import enable_x64, numpy_rules, to_working
from .._counts.census import Census
from .._counts.channels import Channels
from .._counts.hops import moving_rows
from .._counts.leaps import Leaps
from .._random.streams import Stream
from .._random.tally import Tally
from .._reaction.choice import Kind
from .._reaction.reaction import Reaction
from .._schemes.noiseless_builder import NoiselessBuilder
from .._schemes.splitting import Strang
from .options import CallOptions
from .step_trial import NEGLIGIBLE
from .trial_runs import MOST_WORK, TrialRuns

# The share of the standard error that the bias may take.
AIM = 0.5
# The first path has no noise, and the others give the variance.
_PATHS, _TIMES = 16, 16
# A condition is met late by half a step, which no affordable step brings below every error.
_LEAST_UNDER_CONDITIONS = 2e-3


class _SmoothLeaps(Leaps):
    """The split law on amounts."""

    @numpy_rules()
    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        census = self.channels.census
        new = jnp.maximum(self.swept(keys, u * census.sizes)[0], 0) / census.sizes
        return jnp.where(census.is_free, new, u), Tally.zero(keys.shape)

    def times(self, spare: Array, consumed: int) -> Array:
        return spare / consumed

    def drawn(
        self,
        stream: Stream,
        number: Array,
        times: Array,
        exposure: Array,
        is_poisson: Array,
        _: bool,
    ) -> Array:
        q, p = decay(exposure)
        mean = jnp.where(is_poisson, exposure, times * p)
        deviation = jnp.sqrt(jnp.where(is_poisson, mean, mean * q)) * (np.arange(_PATHS) > 0)
        # It is cut on both sides alike, so that the mean stays.
        room = jnp.where(is_poisson, mean, jnp.minimum(mean, times - mean))
        return mean + jnp.clip(deviation * stream.normal(number, mean.dtype), -room, room)


class _SmoothBuilder(NoiselessBuilder):
    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        channels = Channels.of(self.posed, Census.of(self.domain, self.posed.mean_start))
        return to_working(_SmoothLeaps.of(channels, self.dt, "cpu"))


class CountTrial:
    """Multiples of some number of steps, each against steps of half the length."""

    def __init__(
        self, posed: PosedProblem, options: CallOptions, steps: int, samples: float
    ) -> None:
        self._steps, self._samples = steps, samples
        # Float32 would lose a fraction of an individual beside millions.
        with enable_x64(True), warnings.catch_warnings(action="ignore"):
            self._posed = pose(posed.domain.problem, options.n, posed.span, options.averages_start)
        # A stepper is stopped at any time.
        saves = options.ts if isinstance(options.ts, tuple) else ()
        ts = np.union1d(saves, np.linspace(options.t0, options.t1, _TIMES + 1)[1:])
        self._options = options.replace(scheme=Strang(), ts=ts)

    def is_affordable(self, factor: int) -> bool:
        work = 3.0 * _PATHS * self._steps * factor * math.prod(self._posed.domain.shape)
        return work <= 4 * MOST_WORK or self._options.samples >= 16 * _PATHS

    def _means(self, factor: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bias, the mean and the variance of the counts at each node, and of their totals."""
        space = self._posed.domain.space
        cells = np.broadcast_to(space.cells, space.shape).ravel()
        with enable_x64(True):
            runs = TrialRuns(self._posed, self._options, self._steps * factor, _SmoothBuilder)
            coarse, fine = (runs.paths(runs.saves, k, _PATHS) * cells for k in (1, 2))
        coarse, fine = (np.append(x, x.sum(-1, keepdims=True), -1) for x in (coarse, fine))
        mean, variance = fine[0], np.nan_to_num(fine[1:].var(axis=0))
        # The moves scatter too, and a count cannot scatter by less than single individuals do.
        variance += np.minimum(mean, 0.25)
        variance[..., :-1] += 0.1 * mean[..., :-1] * bool(moving_rows(self._posed.domain))
        return np.nan_to_num(abs(coarse[0] - mean)) * 4 / 3, mean, variance

    def enough(self, factor: int, most: int) -> tuple[int, float]:
        """The factor from this one up, and the standard errors of bias that it leaves."""
        has_conditions = any(event.when for event in self._posed.domain.problem.events)
        while True:
            bias, mean, variance = self._means(factor)
            least = (_LEAST_UNDER_CONDITIONS if has_conditions else 1e-7) * mean
            allowed = AIM * (variance / self._samples + self._samples**-2) ** 0.5 + least
            excess = float(np.nan_to_num(bias / allowed).max())
            needed = min(math.ceil(factor * min(1.2 * excess, 64) ** 0.5), most)
            if excess <= 1 or needed <= factor:
                return factor, AIM * excess
            if not self.is_affordable(needed):
                return needed, AIM * excess * (factor / needed) ** 2
            factor = needed

    def relative_error(self) -> float:
        """Of the steps as they were given."""
        if not self.is_affordable(1):
            return 0.0
        bias, mean, _ = self._means(1)
        floor = np.maximum(10 * NEGLIGIBLE * mean.max(axis=0), 1e-2)
        return float(np.nan_to_num(bias / np.maximum(mean, floor)).max())
