"""How a draw from the two-normal mixture of quadratic noise moves with its start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

from ..._core.fastmath import decay
from ..._core.hints import fusible
from ..._models.logit import Shares, Values


class Move(NamedTuple):
    """x' = tanh(atanh x + r), and derivatives that stay finite on the bounds."""

    x: Values
    by_start: Values
    log_cosh_by_start: Values  # of log(cosh r + x sinh r); by r it is x'

    @classmethod
    def of(cls, start: Shares, r: Values) -> "Move":
        up = r > 0
        kept, lost = decay(2 * jnp.abs(r))
        kept = jnp.maximum(kept, np.sqrt(jnp.finfo(r.dtype).tiny))
        ahead = jnp.where(up, start.above, start.below) * kept
        behind = jnp.where(up, start.below, start.above)
        scale, sign = fusible(1 / (ahead + behind)), jnp.where(up, 1.0, -1.0)
        return cls(sign * (behind - ahead) * scale, kept * scale * scale, sign * lost * scale / 2)

    @property
    def by_increment(self) -> Values:
        return 1 - self.x * self.x


def quantile_slope(z: Values, root: Values, x: Values) -> Values:
    """dr/dw at a fixed quantile, for r = root z in the mixture of N(±root², root²).

    The upper normal has the weight w = (1 + x) / 2.
    """
    between = (erfc((abs(z) - root) / 2**0.5) - erfc((abs(z) + root) / 2**0.5)) / 2
    upper, lower = jnp.exp(-((z - root) ** 2) / 2), jnp.exp(-((z + root) ** 2) / 2)
    density = ((1 + x) * upper + (1 - x) * lower) / (2 * (2 * np.pi) ** 0.5)
    return fusible(root * between / jnp.maximum(density, jnp.finfo(z.dtype).tiny))
