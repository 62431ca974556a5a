"""One noise: a law of one variable, drawn along a fixed direction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._analysis.directions import Direction
from .._core.blocks import Blocks, each, largest, put, split_like, taken
from .._core.bounds import Bounds, anchor
from .._core.hints import apart, stored
from .._core.rounding import NEAREST, Rounding
from .._core.shapes import Fields, Keys
from .._core.tracing import Numeric, surely
from .._expression.pointwise import Pointwise
from .._models.faces import POOL_SLACK
from .._models.noise_kinds import NoiseKind
from .._random.tally import OTHER_LAW, Tally, fault
from .law import NoiseLaw
from .wiener import WienerNoise, keys_for_each

# Draws one law in place of `law(keys, u)`. It is told the law's number within its noise.
Drawer = Callable[[int, NoiseLaw, Keys, Fields], tuple[Fields, Any]]


def plainly(number: int, law: NoiseLaw, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
    return law(keys, u)


class Mover(eqx.Module):
    """The law of some species. Its strength is their coefficient at the reference, over `unit`."""

    law: NoiseLaw
    rows: tuple[int, ...] = eqx.field(static=True)
    unit: Numeric  # for each row
    # What the law does not hold yet of the strength, if that is steady: a factor for each row.
    factor: Numeric | None
    g: Pointwise | None = None  # the law's, if the noise must be held against it in each step


class DirectedNoise(WienerNoise):
    """A Wiener process whose step du_k = G_k(u) dW is drawn exactly.

    Whatever the strength depends on stays as it is during the draw, so the law is one of those for
    a single species, with its own τ in each lane.
    """

    movers: tuple[Mover, ...]  # one for each of its `draws`
    reference: Numeric
    witness: tuple[Numeric, Numeric, Numeric] | None
    ratios: Numeric
    silent: tuple[int, ...] = eqx.field(static=True)
    is_steady: bool = eqx.field(static=True)
    reads_species: bool = eqx.field(static=True)
    is_singular: bool = eqx.field(static=True)  # 0 / 0 on a bound, where it moves nothing
    rounding: Rounding = NEAREST

    def __call__(self, keys: Keys, u: Blocks, draw: Drawer = plainly) -> tuple[Blocks, list[Any]]:
        """The new fields, and what `draw` gave for each law, or None if it rejects nothing."""
        step = self._transferred if self.form.style == "transfer" else self._moved
        new, extras = step(keys, u, draw)
        for ratio, row in enumerate(self.form.followers, len(self.form.leads)):
            change = taken(new, self.form.leads[:1]) - taken(u, self.form.leads[:1])
            change = self._where_free([row], self.ratios[ratio] * change, 0)
            new = put(new, [row], self.rounding.add(taken(u, [row]), change))
        return new, extras

    def tallied(self, keys: Keys, u: Blocks) -> tuple[Blocks, list[Tally | None]]:
        """The same, with the faults that `watched` finds."""
        new, tallies = self(keys, u)
        return new, [*tallies, *self.watched(keys, u)]

    def watched(self, keys: Keys, u: Blocks) -> list[Tally]:
        """A fault for each path in which it has another form at u."""
        tallies = []
        flags = [abs(taken(self.rates(u), self.silent)) > 0] if self.silent else []
        flags += self._off_law_at_witness(u) if self.movers and not self.is_steady else []
        if self.movers and self.movers[0].g is not None:
            flags += lax.stop_gradient(self)._off_law_at_paths(lax.stop_gradient(u))
        for flag in flags:
            by_path = jnp.broadcast_to(flag.any(axis=range(flag.ndim - 1)), keys.shape)
            tallies.append(Tally.zero(keys.shape)._replace(faults=fault(OTHER_LAW, by_path)))
        return tallies

    def _off_law_at_paths(self, u: Blocks) -> list[Array]:
        """Where the coefficients, at the values that the paths have, are not those of the laws."""
        form, actual = self.form, self.rates(u)
        if form.style == "transfer":
            origins, gains, amounts = self._amounts(u)
            total = amounts[0] + amounts[1]
            halves = [a + gain * total / 2 for a, gain in zip(origins, gains, strict=True)]
            usual = self._at_reference(u, dict(zip(form.leads, halves, strict=True)))
            positions = [jnp.minimum(*amounts) / total]
        else:
            usual, positions = self._at_reference(u), [taken(u, x.rows) for x in self.movers]
        pairs = []
        for mover, position in zip(self.movers, positions, strict=True):
            assert mover.g is not None
            size, (unit,) = taken(usual, mover.rows), split_like(mover.unit, [position])
            pairs.append((taken(actual, mover.rows), size * mover.g(position) / unit, size))
        for index, row in enumerate(form.moved if len(self.ratios) > 1 else ()):
            lead = self.ratios[index] * taken(actual, form.leads[:1])
            pairs.append((taken(actual, [row]), lead, taken(usual, [row])))
        # Next to a bound a root has lost half of its digits.
        return [
            self.amplitude.is_free[None]
            & (abs(ours - theirs) > 1e-2 * abs(ours) + 1e-3 * abs(size))
            for ours, theirs, size in pairs
        ]

    def _off_law_at_witness(self, u: Blocks) -> list[Array]:
        assert self.witness is not None
        second, at_second, usual = lax.stop_gradient(self.witness)
        form, values = self.form, self._at_reference(u)
        is_free = self.amplitude.is_free[None]

        def differ(ours: Array, theirs: Array, size: Array) -> Array:
            return is_free & (
                jnp.abs(ours - theirs) > 1e-3 * (jnp.abs(ours) + 0.01 * jnp.abs(size))
            )

        flags, lead = [], taken(values, form.leads[:1])
        for ratio, row in enumerate(form.moved if len(self.ratios) > 1 else ()):
            flags += [differ(taken(values, [row]), self.ratios[ratio] * lead, usual[row])] * bool(
                ratio
            )
        if form.style != "transfer" or form.is_mass_action:
            other = dataclasses.replace(self, reference=second)._at_reference(u)
            gains, sizes = (split_like(x, u) for x in (at_second / usual, at_second))
            expected = each(jnp.multiply, gains, values)
            for rows in [form.leads] if len(u) == 1 else ([row] for row in form.leads):
                flags.append(differ(*(taken(x, rows) for x in (other, expected, sizes))))
        return flags

    def _at_reference(self, u: Blocks, given: dict[int, Fields] | None = None) -> Blocks:
        """The coefficients, with the moved species at their reference values or at `given`."""
        fixed: Blocks = split_like(jnp.asarray(self.reference), u)
        if self.reads_species:
            fixed = put(u, self.form.moved, taken(fixed, self.form.moved))
        for row, value in (given or {}).items():
            fixed = put(fixed, [row], value)
        values = self.rates(fixed)
        if not self.is_singular:
            return values
        ends = (split_like(np.array(x, u[0].dtype), u) for x in zip(*self.bounds, strict=True))
        on_bound = largest(each(lambda x, low, high: (x == low) | (x == high), u, *ends))
        return each(lambda x: jnp.where(jnp.isnan(x) & on_bound, 0, x), values)

    def _moved(self, keys: Keys, u: Blocks, draw: Drawer) -> tuple[Blocks, list[Any]]:
        values, extras = None if self.is_steady or not self.movers else self._at_reference(u), []
        for number, mover in enumerate(self.movers):
            rows, old, factor = mover.rows, taken(u, mover.rows), mover.factor
            if values is not None:
                factor = taken(values, rows) / split_like(mover.unit, [old])[0]
            elif factor is not None:
                (factor,) = split_like(factor, [old])
            new, extra = self._drawn(number, self._keys(keys, number), old, factor, draw)
            u = put(u, rows, self._where_free(rows, new, old))
            extras.append(extra)
        return u, extras

    def _drawn(
        self, number: int, keys: Keys, u: Fields, factor: Array | None, draw: Drawer
    ) -> tuple[Fields, Any]:
        """`u` and `factor` have a first axis of the law's species."""
        law = self.movers[number].law

        def one(keys: Keys, u: Fields, factor: Array | None) -> tuple[Fields, Any]:
            return draw(number, law if factor is None else law.times(factor), keys, u)

        if len(u) == 1:
            factor = None if factor is None else factor[0]
            new, extra = one(keys, u[0], factor)
        elif self.is_white and self.form.style == "own":
            new, extra = one(
                keys,
                u,
                jnp.ones_like(u, shape=(len(u), *[1] * (u.ndim - 1))) if factor is None else factor,
            )
        else:
            is_shared = self.form.style == "shared"
            each_with = keys if is_shared else keys_for_each(keys, len(u))
            new = jax.vmap(lambda *x: one(*x)[0], (None if is_shared else 0, 0, 0))(
                each_with, u, factor
            )
            extra = None
        # A law would take a strength of NaN for none.
        new = new if self.is_steady else jnp.where(jnp.isnan(factor), jnp.nan, new)  # type: ignore[arg-type]
        return apart(stored(new)).reshape(u.shape), extra

    def _amounts(self, u: Blocks) -> tuple[Any, Any, list[Fields]]:
        """For both of a transfer's pair: the bound, the change for a unit, and the units held."""
        pair = self.form.leads
        origins, signs = zip(*(anchor(self.bounds[row]) for row in pair), strict=True)
        gains = signs[0], signs[1] * jnp.abs(self.ratios[1])
        parts = zip(pair, origins, gains, strict=True)
        return origins, gains, [(taken(u, [row]) - origin) / gain for row, origin, gain in parts]

    def _transferred(self, keys: Keys, u: Blocks, draw: Drawer) -> tuple[Blocks, list[Any]]:
        """The law moves the share of whichever is rarer, which keeps its digits."""
        pair, unit = self.form.leads, self.movers[0].unit[0]
        old, (origins, gains, amounts) = [taken(u, [row]) for row in pair], self._amounts(u)
        total, is_first = amounts[0] + amounts[1], amounts[0] <= amounts[1]
        is_empty = total <= 4 * jnp.finfo(total.dtype).tiny
        safe = jnp.where(is_empty, 1, total)
        share = stored(jnp.where(is_empty, 0, jnp.where(is_first, amounts[0], amounts[1]) / safe))

        factor = None
        if not self.is_steady:
            if self.form.is_mass_action:
                # One size at a time, as their product may leave the range of float32.
                first, second = (
                    (self.reference[k] - a) / g
                    for k, a, g in zip(pair, origins, gains, strict=True)
                )
                strength = taken(self._at_reference(u), pair[:1])
                if self.form.kinds[0] is NoiseKind.WRIGHT_FISHER:
                    factor = strength / (2 * jnp.sqrt(first) * jnp.sqrt(second))
                else:
                    factor = stored(strength / first) * (total / (4 * second))
            else:
                halves = [a + gain * safe / 2 for a, gain in zip(origins, gains, strict=True)]
                at_half = self._at_reference(u, dict(zip(pair, halves, strict=True)))
                factor = taken(at_half, pair[:1]) / safe
            factor = factor * (gains[0] / unit)
            if not self.is_white:
                factor = jnp.where(is_first, factor, -factor)
        drawn, extra = self._drawn(0, keys, share, factor, draw)

        passed, new = total * (drawn - share), u
        is_free = self._where_free(pair[:1], self._where_free(pair[1:], ~is_empty, False), False)
        for index, (row, origin, gain) in enumerate(zip(pair, origins, gains, strict=True)):
            is_rare = is_first == (index == 0)
            # A long move down is measured from the bound, so that nothing can be overdrawn.
            is_far = jnp.where(is_rare, drawn < share / 2, drawn > 0.75)
            left = total * jnp.where(is_rare, drawn, 1 - drawn)
            change = jnp.where(is_far, left, jnp.where(is_rare, passed, -passed))
            value = self.rounding.add(jnp.where(is_far, origin, old[index]), gain * change)
            value = jnp.where(is_free, _under_cap(value, self.bounds[row]), old[index])
            new = put(new, [row], apart(stored(value)))
        return new, [extra]


def _under_cap(u: Fields, bounds: Bounds) -> Fields:
    """Only the rounding of a pool's sum can take a share past its upper bound."""
    lower, upper = bounds
    if not np.isfinite(bounds).all():
        return u
    is_rounding = u <= upper + POOL_SLACK * (upper - lower)
    return jnp.where(u > upper, jnp.where(is_rounding, upper, jnp.nan), u)


def steady_mover(mover: Mover, direction: Direction, bounds: tuple[Bounds, ...]) -> Mover:
    """With its strength built in, as far as one number can do that."""
    assert direction.at_reference is not None
    strengths = direction.at_reference[np.array(mover.rows)] / mover.unit
    if direction.form.style == "transfer":
        first, second = (
            abs(direction.reference[k] - anchor(bounds[k])[0]) for k in direction.form.leads
        )
        strengths = strengths / (2 * (first * second / abs(direction.ratios[1])) ** 0.5)
    is_one = len(mover.rows) == 1 or surely(
        abs(strengths - strengths[0]) <= 1e-14 * abs(strengths[0])
    )
    if is_one:
        return dataclasses.replace(mover, law=mover.law.times(strengths[0]))
    return dataclasses.replace(mover, factor=strengths)
