"""A model of several species, with any number of noises."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._coefficients.by_node import is_by_node
from .._coefficients.varying import Given, Varying
from .._core.bounds import Bounds, checked_bounds
from .._core.tracing import known
from .._formulas.tokens import tokenize
from .._formulas.typed_equations import parse_equations
from .._maps.gridded import is_map
from .box import Box
from .equation import Equation
from .field_checks import Source, checked_field
from .models import Values, Written, checked_noise, named_params
from .params import checked_parameter, slotted, with_node_values
from .probe import Probe
from .species import Names, by_name, checked_names, for_each, naming
from .stand_ins import StandIns
from .validity import examine_equation
from .vector_fields import VectorField


@dataclasses.dataclass(frozen=True)
class AsBuilt:
    """A model's numbers when it was built, which stand in for them once they are traced."""

    leaves: tuple[Any, ...] = dataclasses.field(default=(), compare=False)


class Coupled(Written):
    """du_k = f_k(u) dt + noise Σ_j G_kj(u) dW_j, for species u_k that each keep their bounds.

    Args:
        drift: a dict from each species to a formula, or one function `f(u)`, or `f(u, params)`,
            from the vector of species to their rates. Formulas read the species, the keys of
            `params`, x, y, z and t.
        noises: a list with one entry for each Wiener process, as a dict from species to
            coefficient, or a function like the drift. One formula in `u` gives every species a
            noise of its own. None or an empty list is no noise.
        bounds: one pair `(a, b)` for all species, or a dict of pairs.
        species: their names or their count, unless the drift is a dict.
        noise: a factor of all the noises.

    Each noise must have an exact law: it moves one species; or passes an amount between two, as
    ∓√(S I) or ∓S I do; or is linear or additive in each of several. Unbounded species may follow
    it in proportion. Its strength may depend on the species that it leaves alone.
    """

    f: VectorField
    noises: tuple[VectorField, ...]
    params: PyTree
    noise: Varying
    species: Names = eqx.field(static=True)
    noise_names: Names = eqx.field(static=True)
    limits: tuple[Bounds, ...] = eqx.field(static=True)  # the bounds, in the order of the species
    _as_built: AsBuilt = eqx.field(static=True, repr=False)

    def __init__(
        self,
        drift: Source,
        noises: Sequence[Source] | Mapping[str, Source] | Source | None,
        bounds: Bounds | Mapping[str, Bounds],
        params: PyTree = None,
        *,
        species: int | Sequence[str] | None = None,
        noise: Given = 1.0,
    ) -> None:
        self.species = names = _species_of(drift, bounds, species)
        pairs = zip(names, for_each("bounds", by_name(bounds, names, 1), names), strict=True)
        self.limits = tuple(naming(name)(checked_bounds)(pair) for name, pair in pairs)
        check = functools.partial(checked_parameter, not callable(drift))
        sources = _noises_by_name(noises)
        params = _whole_arrays(
            with_node_values(params, _for_nodes(params, [drift, *sources.values()], names), noise)
        )
        self.params = jax.tree.map_with_path(check, params, is_leaf=is_map)
        self.noise = checked_noise(noise, named_params(self))
        if isinstance(drift, Mapping):
            for_each("drift", drift, names)
        self.f = checked_field("drift", drift, names, self.params)
        self.noise_names = tuple(sources)
        self.noises = tuple(
            checked_field(f"the noise {name}", source, names, self.params)
            for name, source in sources.items()
        )
        self._as_built = AsBuilt()
        self._as_built = AsBuilt(tuple(map(known, self._equation().numbers)))
        stand_ins, box = StandIns(self._equation()), Box(self.limits)
        # One that reads the place or the time is examined where and when it runs.
        if not stand_ins.equation.site_size and stand_ins.is_known:
            examine_equation(stand_ins.typical, box, box.extent, lambda _: [])

    def _equation(self) -> Equation:
        params, built = slotted(self.params), self._as_built.leaves
        return Equation(self.fields, params, self.limits, self.noise_names, True, built)

    @classmethod
    def parse(
        cls,
        equations: str,
        bounds: Bounds | Mapping[str, Bounds],
        params: Mapping[str, Any] | None = None,
        *,
        noise: Given = 1.0,
    ) -> "Coupled":
        """From one equation for each species, such as `dS = -b S I dt - sqrt(b S I) dW1`.

        Noises are called dW, dW1, dB_rain and so on. A line `name = number` gives a parameter,
        which `params` overrides, and `name = formula` a shorthand. `#` starts a comment.
        """
        if params is not None and not isinstance(params, Mapping):
            raise ValueError(f"params must be a dict of names and numbers, got {params!r:.80}.")
        typed = parse_equations(equations, params or ())
        numbers = {**typed.params, **(params or {})}
        return cls(typed.drift, typed.noises, bounds, numbers or None, noise=noise)

    @property  # type: ignore[misc]
    def bounds(self) -> dict[str, Bounds]:  # type: ignore[override]
        return dict(zip(self.species, self.limits, strict=True))

    @property
    def fields(self) -> tuple[VectorField, ...]:
        return self.f, *self.noises

    @property
    def used(self) -> frozenset[str]:
        """The coordinates that it reads, and t."""
        return self._equation().used

    def drift(self, u: Values) -> Values:
        """f(u), with the species along the first axis."""
        return self._at(u)[0]

    def diffusion(self, u: Values) -> Values:
        """The coefficients, of shape `(noises, species, ...)`."""
        return self._at(u)[1:]

    def _at(self, u: Values) -> Values:
        if (equation := self._equation()).site_size:
            raise ValueError("this model varies in space or time, so u alone gives no value.")
        states = jnp.moveaxis(jnp.asarray(u, float), 0, -1)
        return jnp.moveaxis(Probe.of(equation, states.dtype)(states), (-2, -1), (0, 1))


class OneSpecies(Written):
    """One species of a `Coupled` model, as its start and its transport see it."""

    noise: Varying
    params: PyTree
    bounds: Bounds = eqx.field(static=True)

    def drift(self, u: Values) -> Values:
        raise ValueError("the drift of one species depends on the others.")

    diffusion = drift


def _species_of(drift: Source, bounds: Any, species: int | Sequence[str] | None) -> Names:
    named = next((list(x) for x in (drift, bounds) if isinstance(x, Mapping)), None)
    if species is None and named is None:
        raise ValueError(
            "give species, as a count or a list of names, unless the drift is a dict by name."
        )
    if named is not None and (species is None or np.array_equal(species, len(named))):
        return checked_names(named)
    return checked_names(species)  # type: ignore[arg-type]


def _for_nodes(params: PyTree, sources: list[Source], species: Names) -> list[str]:
    """The rows of numbers that formulas read, but for those with one number for each species."""

    def words(texts: Any) -> set[str]:
        return {token.text for text in texts if isinstance(text, str) for token in tokenize(text)}

    rows = [k for k in params if is_by_node(params[k])] if isinstance(params, Mapping) else []
    by_name = words(text for x in sources if isinstance(x, Mapping) for text in x.values())
    return [
        k for k in rows if k in by_name or (k in words(sources) and len(params[k]) != len(species))
    ]


def _whole_arrays(params: PyTree) -> PyTree:
    """A matrix that is typed as nested lists is one array, and not a pytree of numbers."""
    if not isinstance(params, Mapping):
        return params

    def is_numbers(value: Any) -> bool:
        leaves = jax.tree.leaves(value)
        return isinstance(value, list) and all(isinstance(x, int | float) for x in leaves)

    return {name: np.array(x) if is_numbers(x) else x for name, x in params.items()}


def _noises_by_name(noises: Any) -> dict[str, Source]:
    if isinstance(noises, Mapping) and all(isinstance(x, Mapping) for x in noises.values()):
        return dict(noises)
    if isinstance(noises, Mapping) and len(noises) > 1:
        raise ValueError(
            "noises is one dict, which leaves open whether its species share a Wiener process. "
            "Write [{'A': ..., 'B': ...}] if they do, and [{'A': ...}, {'B': ...}] if not."
        )
    listed = [] if noises is None else noises if isinstance(noises, list | tuple) else [noises]
    return {f"W{number}": source for number, source in enumerate(listed, 1)}
