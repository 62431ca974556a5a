"""One Wiener process with its coefficients, as far as Euler's step needs it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._analysis.rates import Rates
from .._core import bits
from .._core.blocks import Blocks, each, put, split_like, taken
from .._core.bounds import Bounds
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric
from .._models.noise_forms import NoiseForm
from .._random.gaussian import GaussianField, White
from .amplitude import Amplitude

Rows = tuple[int, ...]


class WienerNoise(eqx.Module):
    """G_k(u) dW, for all the species k that one Wiener process moves."""

    rates: Rates
    amplitude: Amplitude
    root_of_duration: Numeric
    field: GaussianField
    is_free: Numeric | None  # for each species, if walls hold some where they do not hold others
    form: NoiseForm = eqx.field(static=True)
    draws: tuple[Rows, ...] = eqx.field(static=True)  # the species that are drawn together
    bounds: tuple[Bounds, ...] = eqx.field(static=True)

    @property
    def is_white(self) -> bool:
        return isinstance(self.field, White)

    def deviations(self, u: Blocks) -> Blocks:
        """G √dt. A root has no value outside its bounds, so is 0 there."""
        root = self.amplitude.at_nodes(self.root_of_duration)[None]
        sizes = each(lambda g: jnp.where(jnp.isnan(g), 0, g) * root, self.rates(u))
        form, kinds = self.form, dict(zip(self.form.leads, self.form.kinds, strict=True))
        roots = [row for row, kind in kinds.items() if kind and kind.reaches_bounds]
        if not roots or form.style != "own" or form.followers:
            return sizes
        ends = [x if k in roots else (-np.inf, np.inf) for k, x in enumerate(self.bounds)]
        lower, upper = (split_like(x, u) for x in np.array(ends, u[0].dtype).T)
        return each(lambda g, x, a, b: jnp.where((a < x) & (x < b), g, 0), sizes, u, lower, upper)

    def gaussian(self, keys: Keys, u: Blocks) -> Blocks:
        """G ΔW, from the normals that the exact laws draw first."""
        sizes, changes = self.deviations(u), each(jnp.zeros_like, u)
        for number, rows in enumerate(self.draws):
            drawn_with, like = self._keys(keys, number), taken(u, rows)
            if self.form.style == "shared" or len(rows) == 1:
                normals = self.field(drawn_with, like[0])[None]
                rows = rows if len(self.draws) > 1 else self.form.moved
            elif self.is_white:
                normals = self.field(drawn_with, like)
            else:
                normals = jax.vmap(self.field)(keys_for_each(drawn_with, len(rows)), like)
            changes = put(changes, rows, self._where_free(rows, taken(sizes, rows) * normals, 0))
        return changes

    def _keys(self, keys: Keys, number: int) -> Keys:
        is_shared = self.form.style == "shared" or len(self.draws) == 1
        return keys if is_shared else bits.branched(keys, number)

    def _where_free(self, rows: Rows | list[int], new: Fields, old: Numeric) -> Array:
        if self.is_free is None:
            return new
        return jnp.where(taken([jnp.asarray(self.is_free)], rows), new, old)


def keys_for_each(keys: Keys, count: int) -> Keys:
    return jax.vmap(lambda k: bits.branched(keys, k))(jnp.arange(count, dtype=jnp.uint32))
