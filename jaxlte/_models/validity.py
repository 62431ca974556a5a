"""Whether each noise of an equation can be drawn exactly, and the equation keeps its bounds."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.bounds import Bounds, extent
from .._core.tracing import Numeric, numpy_rules
from .._formulas.formula import Formula
from .assumptions import examine
from .box import Box
from .equation import Equation
from .faces import Faces, examine_faces
from .noise_forms import (
    NoiseSamples,
    NoiseThroughBoundError,
    SiteSampler,
    ThroughBoundError,
    classify,
    term_name,
)
from .probe import Probe
from .species import listed
from .stand_ins import StandIns
from .vector_fields import Place, VectorField, by_key

_MOST_FREED = 8
_NO_DRIFT = VectorField.in_u(Formula("drift", "0", "u"))


class Examined(NamedTuple):
    """The form of each noise of a valid equation, and what its drift does on the bounds."""

    noises: tuple[NoiseSamples, ...]
    faces: Faces


@numpy_rules()
def examine_equation(probe: Probe, box: Box, scales: Numeric, sampler: SiteSampler) -> Examined:
    """Refuse one that is invalid. `scales` are the sizes of the species."""
    try:
        return _examined(probe, box, scales, sampler)
    except NoiseThroughBoundError as refusal:
        rows = _valid_without_bounds(refusal.row, probe, box, scales, sampler)
        names = listed([probe.equation.species[k] for k in rows]) if rows else ""
        advice = f" Or leave {names} unbounded, with the bounds (-inf, inf)." * bool(rows)
        raise ValueError(f"{refusal}{advice}") from None


def _valid_without_bounds(row: int, probe: Probe, box: Box, *sampling: Any) -> list[int]:
    """This species and those that it then takes through a bound, or none if that does not help."""
    rows = [row]
    while len(rows) <= _MOST_FREED:
        bounds = [(-np.inf, np.inf) if k in rows else x for k, x in enumerate(box.bounds)]
        try:
            _examined(probe, Box(bounds), *sampling)
        except ThroughBoundError as refusal:
            rows.append(refusal.row)
        except ValueError:
            break
        else:
            return sorted(rows)
    return []


def _examined(probe: Probe, box: Box, scales: Numeric, sampler: SiteSampler) -> Examined:
    noises = []
    for index in range(1, len(probe.equation.fields)):
        noises.append(found := classify(probe, index, box, scales, sampler))
        for row, *_ in unclassical_leads(probe, index, found, box):
            with naming_noise(probe, index, row):
                # A function that closes over a traced number is examined as it runs.
                along = StandIns(along_species(probe, index, row, found, box.bounds[row]))
                if along.is_known:
                    examine(along.section, extent(box.bounds[row]))
    forms = [found.form for found in noises]
    return Examined(tuple(noises), examine_faces(probe, box, forms, scales, sampler))


def unclassical_leads(probe: Probe, index: int, found: NoiseSamples, box: Box) -> list[list[int]]:
    """The leads whose g is none of the classical ones, in groups that have the same g."""
    params, names = by_key(probe.equation.params), probe.equation.fields[index].names_read
    differs = any(getattr(params.get(name), "ndim", 0) for name in names or ())
    groups: dict[Any, list[int]] = {}
    for row, kind in zip(found.form.leads, found.form.kinds, strict=True):
        if kind is None:
            groups.setdefault(row if differs else box.bounds[row], []).append(row)
    return list(groups.values())


class _Along(eqx.Module):
    """One coefficient as a function of its own species, with all else held."""

    field: VectorField
    u: Numeric
    place: Place
    sign: Numeric
    row: int = eqx.field(static=True)

    def __call__(self, value: Array, params: tuple[PyTree]) -> Array:
        u = jnp.where(np.arange(len(self.u)) == self.row, value, self.u)
        return self.sign * self.field(params[0], u, self.place)[self.row]


def along_species(
    typical: Probe,
    index: int,
    row: int,
    found: NoiseSamples,
    bounds: Bounds,
    actual: Equation | None = None,
) -> Equation:
    """The scalar equation with this noise's g and no drift. It has the numbers of `actual`."""
    values = typical(found.u, found.sites)[:, index, row]
    at = int((values != 0).argmax())
    fields, params, place = (actual or typical.equation).at([x[at] for x in found.sites])
    g = _Along(fields[index], found.u[at], place, np.sign(values[at]), row)
    return Equation((_NO_DRIFT, VectorField.in_u(g)), (params,), (bounds,))


@contextlib.contextmanager
def naming_noise(probe: Probe, index: int, row: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"{term_name(probe, index, row)} has no exact law within the bounds. With u for "
            f"{probe.equation.species[row]}, its {error}"
        ) from None
