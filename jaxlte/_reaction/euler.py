"""The inexact counterpart of a reaction."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import bits
from .._core.fastmath import stored
from .._core.staging import Staged
from .._core.tracing import Numeric
from .reaction import Fields, Keys


class EulerStep(eqx.Module):
    """u + f(u) dt + noise g(u) ΔW."""

    drift: Staged
    diffusion: Staged
    noise: Float[Array, "nodes 1"]
    is_free: Numeric
    dt: Float[Array, ""]

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        nodes = jnp.arange(len(u), dtype=jnp.uint32)[:, None]
        # Fused with the step counter, this kernel can fail XLA's overlap check and run scalar.
        first, second = (stored(word)[None] for word in bits.key_words(keys))
        high, low = bits.threefry((first, second), nodes, 0)
        z = bits.normal(high, low, u.dtype)
        f, g = (jax.vmap(jax.vmap(c))(u) for c in (self.drift, self.diffusion))
        change = f * self.dt + g * (self.noise * jnp.sqrt(self.dt)) * z
        return stored(u + jnp.where(self.is_free, change, 0))
