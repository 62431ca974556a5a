"""Each noise as laws of one variable, along a fixed direction."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.bounds import Bounds, anchor
from .._core.tracing import Numeric, detached, namespace, refuse_gradient
from .._expression.on_numpy import OnHost
from .._expression.pointwise import Pointwise
from .._expression.timed import Timed
from .._models.box import Box
from .._models.equation import Equation
from .._models.noise_forms import (
    BASES,
    NoiseForm,
    NoiseSamples,
    SiteSampler,
    classify,
    has_lost_form,
    shape_of,
)
from .._models.noise_kinds import NoiseKind
from .._models.probe import Probe
from .._models.stand_ins import StandIns
from .._models.validity import along_species, naming_noise, unclassical_leads
from .rates import Rates
from .scalar_sde import ScalarSDE, scalar_sde
from .scope import Scope, sample_sites

SHARES = 0.0, 1.0


class LawGroup(NamedTuple):
    """Species that take the same law. For a transfer it is the law of the first one's share."""

    rows: tuple[int, ...]
    sde: ScalarSDE  # that has that law
    unit: Numeric  # its g at the reference, for each row

    @property
    def kind(self) -> NoiseKind:
        return self.sde.noise_kind

    @property
    def g(self) -> Pointwise:
        """The coefficient that its law draws, of which `unit` is a value."""
        if self.sde.section is not None:
            return self.sde.diffusion
        return Pointwise.of(lambda *given: shape_of(self.kind, given[-1], self.sde.bounds), None)


class Direction(NamedTuple):
    """One Wiener process, or one for each species. Its strength is read at the `reference`."""

    form: NoiseForm
    groups: tuple[LawGroup, ...]
    rates: Rates
    reference: np.ndarray
    # Another state, and the coefficients there and at the reference, by which its law is watched.
    witness: tuple[np.ndarray, Numeric, Numeric] | None
    is_doubtful: bool  # it is also watched where the paths are
    at_reference: Numeric | None  # the coefficients there, if nothing else changes them
    ratios: Numeric  # of each moved species' change to that of the first
    reads: frozenset[int]  # the species that its strength may depend on
    silent: tuple[int, ...]  # were given a coefficient, which was 0 wherever it was tried


def scalar_direction(sde: ScalarSDE, equation: Equation) -> Direction:
    """That of a noise whose law holds all of its strength."""
    kind = None if sde.noise_kind is NoiseKind.TABULATED else sde.noise_kind
    origin, inward = anchor(sde.bounds)
    reference = np.array([origin + inward * sde.unit / 2])
    unit = shape_of(kind, reference, sde.bounds) if kind else np.ones(1)
    # Its samples have seen all that its graph shows, but not the inside of a loop or a callback.
    is_doubtful = (
        kind is not None and sde.section is not None and OnHost.of(sde.section.g).is_opaque
    )
    return Direction(
        form=NoiseForm("own", (0,), (kind,)),
        groups=(LawGroup((0,), dataclasses.replace(sde, section=None) if kind else sde, unit),),
        rates=Rates.of(equation, 1, []),
        reference=reference,
        witness=None,
        is_doubtful=is_doubtful,
        at_reference=unit,
        ratios=np.ones(1),
        reads=frozenset(),
        silent=(),
    )


def directions_of(
    stand_ins: StandIns,
    noises: Sequence[NoiseSamples],
    scope: Scope,
    local: list[Numeric | Timed],
    ranges: np.ndarray,
    scales: np.ndarray,
) -> tuple[tuple[Direction, ...], Numeric]:
    """Also whether traced numbers break any of the forms. `ranges` are rows of far states."""
    equation, typical, probe = stand_ins.equation, stand_ins.typical, stand_ins.actual
    box, directions, is_broken = Box(equation.limits), [], np.False_
    for index, found in enumerate(noises, 1):
        form, field, site = found.form, equation.fields[index], [x[0] for x in found.sites]

        def values(u: np.ndarray, index: int = index, site: Any = site) -> Numeric:
            return probe(u, site)[..., index, :]

        reference = found.u[0].copy()
        size = np.where(box.ends == 2, box.extent / 2, np.maximum(scales, 1e-2 * abs(box.origin)))
        size = 2.0 ** np.round(np.log2(size)) * (box.ends < 2) + size * (box.ends == 2)
        moved = list(form.moved)
        reference[moved] = (box.origin + box.inward * size)[moved]
        is_moved = np.isin(np.arange(len(size)), moved)
        second = np.where(is_moved, box.origin + box.inward * size / 4, reference)
        at_reference = values(reference)
        if moved and not stand_ins.is_known:
            is_broken = is_broken | has_lost_form(found, box, values)
            _refuse_fragile(stand_ins, index, form, scales, functools.partial(sample_sites, scope))

        groups = _classical_groups(form, box, reference)
        for rows in unclassical_leads(typical, index, found, box):
            with naming_noise(typical, index, rows[0]):
                alone = along_species(typical, index, rows[0], found, box.bounds[rows[0]], equation)
                nowhere = Scope([ranges[:, rows]], scope.span, [], np.ones(1, bool))
                sde = scalar_sde(StandIns(alone), nowhere)
            points = reference[rows] if sde.is_known else jnp.asarray(reference[rows], float)
            assert sde.section is not None
            groups.append(LawGroup(tuple(rows), sde, sde.section(points).g))

        names = field.names_read
        reads = {k for k, x in enumerate(equation.species) if names is None or x in names}
        reads = set() if field.is_elementwise else reads - set(moved)
        is_steady = not (reads or equation.reads_site(index))
        is_steady &= form.style != "transfer" or _is_steady(form)
        directions.append(
            Direction(
                form,
                tuple(groups),
                Rates.of(equation, index, local),
                reference,
                _witness(found, reference, second, probe, index),
                found.is_doubtful,
                at_reference if is_steady else None,
                _ratios(form, at_reference, lambda: typical(reference, site)[index]),  # noqa: B023
                frozenset(reads),
                tuple(k for k in field.listed if k not in moved),
            )
        )
    return tuple(directions), is_broken


def _witness(
    found: NoiseSamples, reference: np.ndarray, second: np.ndarray, probe: Probe, index: int
) -> tuple[np.ndarray, Numeric, Numeric]:
    """Each species' coefficients are taken from the sample in which it moves most."""
    states = np.repeat(found.u[None], 2, axis=0)
    states[..., list(found.form.moved)] = np.array([second, reference])[
        :, None, list(found.form.moved)
    ]
    values = detached(probe(states, found.sites)[:, :, index])
    xp = namespace(values)
    sizes = xp.nan_to_num(abs(values[1]), posinf=0)
    usual = xp.where(sizes[:BASES].any(axis=0), sizes[:BASES].argmax(axis=0), sizes.argmax(axis=0))
    at_second, at_reference = xp.take_along_axis(values, usual[None, None], axis=1)[:, 0]
    return second, at_second, at_reference


def _is_steady(transfer: NoiseForm) -> bool:
    """Under √(S I) the share of I moves at a rate that does not depend on S + I."""
    return transfer.is_mass_action and transfer.kinds[0] is NoiseKind.WRIGHT_FISHER


def _ratios(form: NoiseForm, values: Numeric, typical: Callable[[], np.ndarray]) -> Numeric:
    if not form.followers and form.style != "transfer":
        return np.ones(1)
    xp, moved = namespace(values), values[np.array(form.moved)]
    usual = typical()[list(form.moved)]
    is_on = moved[0] != 0
    ratios = xp.where(is_on, moved / xp.where(is_on, moved[0], 1), usual / usual[0])
    # Two spellings of one term may round apart, which must not change a sum.
    whole = np.round(usual / usual[0])
    is_whole = abs(ratios - whole) <= (1e-12 if xp is np else 1e-6) * abs(whole)
    return ratios + detached(xp.where(is_whole, whole - ratios, 0))


def _classical_groups(form: NoiseForm, box: Box, reference: np.ndarray) -> list[LawGroup]:
    if form.style == "transfer":
        kind = form.kinds[0]
        assert kind is not None
        return [
            LawGroup(
                form.leads[:1], ScalarSDE.of_law(kind, SHARES), kind.shape(np.full(1, 0.5), SHARES)
            )
        ]
    groups: dict[tuple[NoiseKind, Bounds], list[int]] = {}
    for row, kind in zip(form.leads, form.kinds, strict=True):
        if kind is not None:
            groups.setdefault((kind, box.bounds[row]), []).append(row)
    return [
        LawGroup(
            tuple(rows), ScalarSDE.of_law(kind, bounds), shape_of(kind, reference[rows], bounds)
        )
        for (kind, bounds), rows in groups.items()
    ]


def _refuse_fragile(
    stand_ins: StandIns, index: int, form: NoiseForm, scales: np.ndarray, sampler: SiteSampler
) -> None:
    """A noise such as u^p has an exact law for some p only, and so no derivative by p."""
    equation, numbers = stand_ins.equation, stand_ins.traced_numbers

    def holds(changed: Sequence[int], keeps_zeros: bool) -> bool:
        def change(k: int, x: Any) -> Any:
            return x * (1.07 + 0.01 * k) + 0.01 * (x == 0) if k in changed else x

        try:
            probe = StandIns(equation, keeps_zeros).varied(change)
            return classify(probe, index, Box(equation.limits), scales, sampler).form == form
        except ValueError:
            return False

    keeps_zeros = not holds([], False)
    if not holds(list(numbers), keeps_zeros):
        message = (
            f"the noise {equation.noise_names[index - 1]} has its exact law only for some values "
            "of a parameter, so it has no derivative by that one."
        )
        refuse_gradient([x for k, x in numbers.items() if not holds([k], keeps_zeros)], message)


def _commute(first: Direction, second: Direction) -> bool:
    """Whether their order leaves the law alone."""
    ours, theirs = set(first.form.moved), set(second.form.moved)
    if ours & second.reads or theirs & first.reads:
        return False
    if not ours & theirs:
        return True

    def laws(direction: Direction) -> dict[int, Any]:
        form = direction.form
        is_plain = form.style != "transfer" and not form.followers
        return dict(zip(form.leads, form.kinds, strict=True)) if is_plain else {}

    # Two draws of one law are that law over a longer time.
    return all(laws(first).get(k) is laws(second).get(k) is not None for k in ours & theirs)


def all_commute(directions: Sequence[Direction]) -> bool:
    return all(itertools.starmap(_commute, itertools.combinations(directions, 2)))
