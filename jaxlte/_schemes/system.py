"""Every part of a discretised problem, for those who write their own step."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, PRNGKeyArray, ScalarLike

from .._analysis.posed import PosedProblem, pose
from .._coefficients.varying import ByName, coordinates_used
from .._core import bits, checks
from .._core.mode import Mode
from .._core.rounding import digest, later, steps_in
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, fail_if, known, numpy_rules, surely, to_working
from .._expression.timed import at_time
from .._formulas.formula import Formula
from .._maps.gridded import Gridded, shared_span
from .._models.models import bounds_of, named_params
from .._models.reactions import Reactions
from .._noise.amplitude import Amplitude
from .._problems.problem import Intervals, Problem
from .._random.tally import Tally
from .._reaction.choice import Kind, checked_kind
from .._reaction.euler_step import EulerStep
from .._reaction.reaction import Reaction
from .._resolution.error_sources import error_model_of
from .._resolution.scheme_traits import SchemeTraits
from .._resolution.step_choice import Request, choose_steps
from .._transport.generator import Generator
from .._transport.heat import Heat
from .._transport.stencil import Stencil
from .._transport.two_passes import TwoPasses
from .part_builder import PartBuilder

# One path, or one path for each entry of an extra last axis.
Field = Float[Array, "*nodes"]
_KINDS: tuple[Kind, ...] = None, "split"
# A system has no end, so its step is chosen for a run of this many natural ones, or
# for the times of its maps.
_HORIZON = 256


class System(eqx.Module):
    """What `discretize` returns and a scheme's `step` receives.

    Each operation takes one field with one key, or paths along a last axis with one key for
    each, and leaves Dirichlet nodes as they are.
    """

    _axes: tuple[Float[Array, "_"], ...]
    _amplitude: Amplitude
    u0: Float[Array, "*samples nodes"]
    dt: Float[Array, ""]
    time: Float[Array, ""]  # when the step starts
    cells: Float[Array, "*nodes"]  # the volume that each node stands for; 0 outside a mask
    bounds: Any = eqx.field(static=True)  # a pair, or one for each species
    # Over a step and half of one: those that None chooses, and the split ones.
    _reactions: dict[str, tuple[Reaction, Reaction]]
    _stencil: Stencil
    _two_passes: TwoPasses
    _heat: tuple[Heat, Heat]
    _implicit_heat: Heat
    _generator: Generator
    _euler: EulerStep
    # The times that its maps cover, if no run has checked them.
    _span: tuple[float, float] | None = eqx.field(static=True, default=None)
    _rank: int = eqx.field(static=True, default=1)  # the axes of one field
    is_natural: ClassVar[bool] = True  # as on a `PartBuilder`, for the schemes that read it

    @classmethod
    def of(cls, lattice: "PartBuilder | System") -> "System":
        if isinstance(lattice, System):
            return lattice
        return cls(
            _axes=lattice.domain.space.positions,
            _amplitude=lattice.amplitude,
            cells=lattice.domain.space.cells,
            time=jnp.zeros(()),
            u0=lattice.u0,
            dt=lattice.dt,
            bounds=bounds_of(lattice.domain.problem.model),
            _rank=len(lattice.domain.shape),
            _reactions={
                kind or "default": (lattice.reaction(kind), lattice.reaction(kind, half=True))
                for kind in _KINDS
            },
            _stencil=lattice.stencil(),
            _two_passes=lattice.two_passes(),
            _heat=(lattice.heat(), lattice.heat(half=True)),
            _implicit_heat=lattice.implicit_heat(),
            _generator=lattice.generator(),
            _euler=lattice.euler(),
        )

    @property
    def xs(self) -> Float[Array, "nodes"]:
        return self._axes[0]

    @property
    def ys(self) -> Float[Array, "nodes"] | None:
        return (*self._axes, None)[1]

    @property
    def zs(self) -> Float[Array, "nodes"] | None:
        return (*self._axes, None, None)[2]

    @property
    def noise(self) -> Float[Array, "*nodes"]:
        """The factor of g dB at each node: noise / sqrt(cell) if it is white; 0 where fixed."""
        return self._amplitude.at_nodes()[..., 0]

    def at(self, time: ScalarLike) -> "System":
        """The system for the step that starts at `time`, with coefficients held at its middle."""
        start = jnp.asarray(time, self.dt.dtype)
        if self._span is not None:
            start = self._covered(start)
        moved = later(self, steps_in(start - self.time, self.dt))
        return dataclasses.replace(at_time(moved, start + self.dt / 2), time=start)

    def _covered(self, start: Array) -> Array:
        assert self._span is not None
        (first, last), middle = self._span, start + self.dt / 2
        message = f"the step lies beyond the times of a map, which go from {first:g} to {last:g}."
        if surely(is_beyond := (middle < first) | (middle > last)):
            raise ValueError(message)
        return fail_if(start, is_beyond[None], [message]) if known(is_beyond) is None else start

    def react(self, key: PRNGKeyArray, u: Field) -> tuple[Field, Tally]:
        """A draw of du = f dt + noise g dW over `dt`."""
        return self._with_keys(self.reaction(), key, u)

    def diffuse(self, u: Field) -> Field:
        """The exact solution of du = diffusivity Δu dt after `dt`."""
        return self._by_paths(self.heat(), u)

    def diffuse_half(self, u: Field) -> Field:
        """The same after `dt / 2`."""
        # A step takes two halves, and the second must not repeat the roundings of the first.
        return self._by_paths(lambda u: later(self.heat(half=True), digest(u))(u), u)

    def diffuse_implicitly(self, u: Field) -> Field:
        """The solution v of v - dt diffusivity Δv = u."""
        return self._by_paths(self._implicit_heat, u)

    def laplacian(self, u: Field) -> Field:
        """diffusivity Δu."""
        return self._by_paths(self._generator, u)

    def euler_step(self, key: PRNGKeyArray, u: Field) -> Field:
        """u + f(u) dt + noise g(u) ΔW: the inexact counterpart of `react`."""
        return self._with_keys(self._euler, key, u)

    # A system hands out its parts as a lattice builds them, so a scheme can step on either.
    def reaction(self, kind: Kind = None, *, half: bool = False) -> Reaction:
        reaction = self._reactions.get(kind or "default", self._reactions["default"])[half]
        if checked_kind(kind) not in (None, reaction.kind):
            raise ValueError(f"this model has no {kind} reaction here; use reaction=None.")
        return reaction

    def stencil(self) -> Stencil:
        return self._stencil

    def two_passes(self) -> TwoPasses:
        return self._two_passes

    def heat(self, *, half: bool = False) -> Heat:
        return self._heat[half]

    def implicit_heat(self) -> Heat:
        return self._implicit_heat

    def generator(self) -> Generator:
        return self._generator

    def euler(self) -> EulerStep:
        return self._euler

    def _by_paths(self, part: Callable[[Fields], Any], u: Field) -> Any:
        u = jnp.asarray(u)
        if u.ndim > self._rank:
            return part(u)
        return jax.tree.map(lambda x: x[..., 0], part(u[..., None]))

    def _with_keys(self, part: Callable[[Keys, Fields], Any], key: PRNGKeyArray, u: Field) -> Any:
        keys = _path_keys(key, jnp.shape(u)[self._rank :])
        return self._by_paths(lambda u: part(keys, u), u)


def _path_keys(key: PRNGKeyArray, paths: tuple[int, ...]) -> Key[Array, "paths"]:
    if not paths:
        return bits.as_threefry(checks.random_key(key))[None]
    if key.shape != paths or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise ValueError(
            f"u holds {paths[0]} paths along its last axis, so key must be as many typed keys, "
            f"got shape {key.shape}; use jax.random.split."
        )
    return jax.vmap(bits.as_threefry)(key)


@numpy_rules()
def discretize(problem: Problem, *, n: Intervals | None = None, dt: float | None = None) -> System:
    """Put `problem` on `n` intervals, or on its network, with the step `dt`.

    By default that is dx² / diffusivity, or less where LTE needs that.
    """
    posed = pose(problem, n, None)
    if problem.events or isinstance(problem.model, Reactions):
        raise ValueError("discretize knows neither events nor Reactions; use jaxlte.Stepper.")
    speeds = jax.tree.leaves(
        problem.velocity, is_leaf=lambda x: isinstance(x, Gridded | Formula | ByName)
    )
    params = named_params(problem.model)
    if any("t" in coordinates_used(x, params) for x in speeds if not isinstance(x, Gridded)):
        raise ValueError(
            "discretize has no last time, so it cannot know how fast this velocity gets. Give the "
            "velocity as a Gridded map with times."
        )
    step = _default_step(posed) if dt is None else checks.positive("dt", dt)
    lattice = PartBuilder(posed, step, is_natural=dt is None, mode=Mode(jax.default_backend()))
    system = jax.tree.map(jnp.asarray, to_working(System.of(lattice)))
    return dataclasses.replace(system, _span=shared_span(problem)).at(0.0)


@np.errstate(all="ignore")
def _default_step(posed: PosedProblem) -> Numeric:
    natural = posed.domain.natural_step
    if known(natural) is None:
        return natural
    if np.isinf(natural):
        raise ValueError("nothing moves between the nodes, so they set no step; pass dt.")
    covered = shared_span(posed.domain.problem)
    end = covered[1] if covered and covered[1] > 0 else float(_HORIZON * natural)
    error_model = error_model_of(posed._replace(span=(0.0, end)), only_known=True)
    least = np.int32(min(np.ceil(end / natural - 1e-6), 2**30))
    return end / choose_steps(error_model, Request(SchemeTraits()), least).steps
