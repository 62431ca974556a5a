"""Stages a user's scheme by itself: each of jaxlte's parts is one labelled operation in it."""

import dataclasses
import zlib
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, ScalarLike

from .._core.rounding import NEAREST, Rounding
from .._core.tracing import Numeric, shaped, to_working, working_dtype
from .._expression.timed import Timed, at_time
from .._models.models import bounds_of
from .._random.tally import Tally
from .._schemes.part_builder import PartBuilder
from .._schemes.scheme import BatchedScheme, Scheme, Stage, batched
from .._schemes.system import Field
from .programs import ProgramReader

_PATHS = 7


def _made_from(like: Numeric, *operands: PyTree) -> Array:
    """An array of this form that depends on all the operands. It is never computed."""
    return jax.lax.optimization_barrier((like, *operands))[0]


def _code(label: str) -> Numeric:
    return np.uint32(zlib.crc32(label.encode()))


class _Part(eqx.Module):
    """A stand-in for a reaction, a heat step or another part, held at some time."""

    code: Numeric  # a leaf, since a scheme may choose between two parts of one form
    clock: Timed
    role: str = eqx.field(static=True)
    rounding: ClassVar[Rounding] = NEAREST

    def __call__(self, *arguments: Any) -> Any:
        u = arguments[self.role in ("reaction", "euler")]
        result = _made_from(u, self.code, self.clock.time, arguments)
        if self.role != "reaction":
            return result
        zeros = np.zeros(jnp.shape(arguments[0]), np.uint32)
        return result, Tally(*(_made_from(zeros, result, _code(name)) for name in Tally._fields))


class _Parts(eqx.Module):
    """A source of stand-ins for the parts."""

    clock: Timed

    def _part(self, role: str, *options: Any) -> _Part:
        return _Part(_code(f"{role}{options}"), self.clock, role)

    def reaction(self, kind: str | None = None, *, half: bool = False) -> _Part:
        return self._part("reaction", kind, half)

    def heat(self, *, half: bool = False) -> _Part:
        return self._part("heat", half)

    def implicit_heat(self) -> _Part:
        return self._part("heat", "implicit")

    def stencil(self) -> _Part:
        return self._part("stencil")

    def two_passes(self) -> _Part:
        return self._part("two passes")

    def generator(self) -> _Part:
        return self._part("generator")

    def euler(self) -> _Part:
        return self._part("euler")


class _Lattice:
    """What `build` receives: the real builder, but for its parts."""

    def __init__(self, parts: _Parts, builder: PartBuilder) -> None:
        self._sources = parts, builder

    def __getattr__(self, name: str) -> Any:
        parts, builder = self._sources
        return getattr(parts if hasattr(parts, name) else builder, name)


class _System(_Parts):
    """What `step` receives. The problem has fingerprints of its own, so the arrays are blank."""

    time: Float[Array, ""]
    dt: Float[Array, ""]
    xs: Float[Array, "_"]
    ys: Float[Array, "_"] | None
    zs: Float[Array, "_"] | None
    cells: Field
    u0: Float[Array, "..."]
    bounds: Any = eqx.field(static=True)

    @property
    def noise(self) -> Field:
        return _made_from(self.cells, _code("noise"), self.clock.time)

    def at(self, time: ScalarLike) -> "_System":
        start = jnp.asarray(time, self.dt.dtype)
        return dataclasses.replace(at_time(self, _made_from(start, _code("middle"))), time=start)

    def react(self, key: PRNGKeyArray, u: Field) -> tuple[Field, Tally]:
        return self.reaction()(key, u)

    def diffuse(self, u: Field) -> Field:
        return self.heat()(u)

    def diffuse_half(self, u: Field) -> Field:
        return self.heat(half=True)(u)

    def diffuse_implicitly(self, u: Field) -> Field:
        return self.implicit_heat()(u)

    def laplacian(self, u: Field) -> Field:
        return self.generator()(u)

    def euler_step(self, key: PRNGKeyArray, u: Field) -> Field:
        return self.euler()(key, u)


def scheme_program(reader: ProgramReader, scheme: Scheme, builder: PartBuilder) -> str:
    """Raises if the scheme asks more of the stand-ins than they have."""
    domain, clock = builder.domain, Timed.of(lambda t: t)
    paths = (_PATHS,) if isinstance(scheme, BatchedScheme) else ()

    def blank(name: str, shape: tuple[int, ...]) -> Array:
        return _made_from(jnp.zeros(shape, working_dtype()), _code(name))

    def step(keys: PRNGKeyArray, u: Field, stage: Stage) -> PyTree:
        axes = [
            blank(name, axis.shape)
            for name, axis in zip("xyz", domain.space.positions, strict=False)
        ]
        xs, ys, zs = (*axes, None, None)[:3]
        assert xs is not None
        cells, u0 = blank("cells", domain.space.shape), blank("u0", builder.u0.shape)
        system = _System(
            clock, stage.time, stage.dt, xs, ys, zs, cells, u0, bounds_of(domain.problem.model)
        )
        return scheme.step(system.at(stage.time), keys, u)  # type: ignore[arg-type]

    def advance(keys: PRNGKeyArray, u: Field, stage: Stage) -> PyTree:
        assert isinstance(scheme, BatchedScheme)
        built = scheme.build(_Lattice(_Parts(clock), builder))  # type: ignore[arg-type]
        parts = at_time(jax.tree.map(jnp.asarray, to_working(built)), blank("now", ()))
        return scheme.advance(parts, keys, u, stage), scheme.read(parts, u)

    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    flag = jax.ShapeDtypeStruct((), bool)
    return reader.of_function(
        advance if batched(scheme) is scheme else step,
        jax.ShapeDtypeStruct(paths, key.dtype),
        shaped((*domain.shape, *paths)),
        Stage(flag, flag, shaped(), shaped()),  # type: ignore[arg-type]
    )
