"""Gaussian fields with unit variance and a given correlation at the nodes."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.hints import apart
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric
from .streams import Stream


class GaussianField(eqx.Module):
    """A way to draw standard normals at the nodes, with a given correlation between them."""

    @abc.abstractmethod
    def __call__(self, keys: Keys, u: Fields) -> Fields:
        """One field for each path, shaped like `u`."""


class White(GaussianField):
    """Independent normals."""

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        return Stream.over(keys, u).normal(0, u.dtype)


class Factored(GaussianField):
    """A factor of the covariance, times independent normals."""

    factor: Numeric  # nodes by rank

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        z = White()(keys, jnp.empty((self.factor.shape[1], len(keys)), u.dtype))
        return jnp.matmul(self.factor, apart(z), precision="highest").reshape(u.shape)


class Circulant(GaussianField):
    """The corner of a stationary field on a torus, which is drawn mode by mode."""

    roots: Numeric  # of the variances of the modes that a real transform keeps
    torus: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, keys: Keys, u: Fields) -> Fields:
        # Paths come first here, since the transforms work on the last axes.
        stream = Stream.over(keys, jnp.empty((*self.roots.shape, len(keys))))
        first, second, node = (jnp.moveaxis(x, -1, 0) for x in (*stream.key, stream.node))
        real, imaginary = Stream((first, second), node).normals(0, u.dtype)
        modes = lax.complex(self.roots[None] * real, self.roots[None] * imaginary)
        for axis, size in enumerate(u.shape[:-2], 1):
            modes = lax.slice_in_dim(jnp.fft.ifft(modes, axis=axis), 0, size, axis=axis)
        # Modes that are their own conjugates have only a real part, of twice the variance.
        is_real = (2 * np.arange(modes.shape[-1]) % self.torus[-1] == 0).reshape(
            *[1] * (u.ndim - 1), -1
        )
        modes = lax.complex(
            jnp.where(is_real, 2**0.5, 1) * modes.real, jnp.where(is_real, 0, modes.imag)
        )
        field = jnp.fft.irfft(modes, self.torus[-1])[..., : u.shape[-2]]
        return jnp.moveaxis(field, 0, -1)
