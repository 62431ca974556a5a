"""Whether a model of several species can be drawn exactly, and stays inside its bounds."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.bounds import Bounds, extent
from .._core.tracing import Numeric, numpy_rules
from .assumptions import examine
from .coefficients import by_key
from .custom import CustomModel, at_site, known_probe, noise_alone
from .faces import Faces, examine_faces
from .joint_probe import Box, JointProbe
from .models import Values
from .noise_forms import (
    NoiseSamples,
    NoiseThroughBoundError,
    SiteSampler,
    ThroughBoundError,
    classify,
    term_name,
)
from .species import Names, listed
from .vector_fields import VectorField

_MOST_FREED = 8


class JointFindings(NamedTuple):
    """What the samples of a valid model of several species show."""

    noises: tuple[NoiseSamples, ...]
    faces: Faces


@numpy_rules()
def examine_model(
    probe: JointProbe, noise_names: Names, box: Box, scales: Numeric, sampler: SiteSampler
) -> JointFindings:
    """Refuse a model that is invalid. `scales` are the sizes of the species."""
    try:
        return _examined(probe, noise_names, box, scales, sampler)
    except NoiseThroughBoundError as refusal:
        rows = _valid_without_bounds(refusal.row, probe, noise_names, box, scales, sampler)
        names = listed([probe.species[k] for k in rows]) if rows else ""
        advice = f" Or leave {names} unbounded, with the bounds (-inf, inf)." * bool(rows)
        raise ValueError(f"{refusal}{advice}") from None


def _valid_without_bounds(
    row: int, probe: JointProbe, noise_names: Names, box: Box, *sampling: Any
) -> list[int]:
    """This species and those that it then takes through a bound, or none if that does not help."""
    rows = [row]
    while len(rows) <= _MOST_FREED:
        bounds = [(-np.inf, np.inf) if k in rows else x for k, x in enumerate(box.bounds)]
        try:
            _examined(probe, noise_names, Box(bounds), *sampling)
        except ThroughBoundError as refusal:
            rows.append(refusal.row)
        except ValueError:
            break
        else:
            return sorted(rows)
    return []


def _examined(
    probe: JointProbe, noise_names: Names, box: Box, scales: Numeric, sampler: SiteSampler
) -> JointFindings:
    noises = []
    for index, name in enumerate(noise_names, 1):
        noises.append(found := classify(probe, index, name, box, scales, sampler))
        for row, *_ in unclassical_leads(probe, index, found, box):
            with naming_noise(probe, index, name, row):
                # A function that closes over a traced number is examined as it runs.
                if own := known_probe(along_species(probe, index, row, found, box.bounds[row])):
                    examine(own, extent(box.bounds[row]))
    forms = [found.form for found in noises]
    return JointFindings(tuple(noises), examine_faces(probe, box, forms, scales, sampler))


def unclassical_leads(
    probe: JointProbe, index: int, found: NoiseSamples, box: Box
) -> list[list[int]]:
    """The leads whose g is none of the classical ones, in groups that have the same g."""
    read = (probe.fields[index].names_read or frozenset()) & by_key(probe.params).keys()
    differs = any(getattr(probe.params[name], "ndim", 0) for name in read)
    groups: dict[Any, list[int]] = {}
    for row, kind in zip(found.form.leads, found.form.kinds, strict=True):
        if kind is None:
            groups.setdefault(row if differs else box.bounds[row], []).append(row)
    return list(groups.values())


class _Along(eqx.Module):
    """One coefficient as a function of its own species, with all else held."""

    field: VectorField
    u: Numeric
    place: dict[str, Numeric]
    sign: Numeric
    row: int = eqx.field(static=True)

    def __call__(self, value: Values, params: tuple[PyTree]) -> Values:
        u = jnp.where(np.arange(len(self.u)) == self.row, value, self.u)
        return self.sign * self.field(params[0], u, self.place)[self.row]


def along_species(
    typical: JointProbe,
    index: int,
    row: int,
    found: NoiseSamples,
    bounds: Bounds,
    actual: JointProbe | None = None,
) -> CustomModel:
    """A model of one species whose g is this noise's. It has the numbers of `actual`, if given."""
    values, own = typical(found.u, found.sites)[:, index, row], actual or typical
    at = int((values != 0).argmax())
    params, place = at_site(own.used, own.params, [x[at] for x in found.sites])
    g = _Along(own.fields[index], found.u[at], place, np.sign(values[at]), row)
    return noise_alone(g, bounds, (params,))


@contextlib.contextmanager
def naming_noise(probe: JointProbe, index: int, name: str, row: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"{term_name(probe, index, name, row)} has no exact law within the bounds. With u for "
            f"{probe.species[row]}, its {error}"
        ) from None
