"""An equation as the host can examine it. Here traced numbers get concrete stand-ins."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.bounds import extent
from .._core.tracing import Numeric, is_in_shard_map, is_traced, working_dtype
from .assumptions import examine
from .equation import Equation
from .noise_kinds import NoiseKind
from .probe import Probe
from .section import Section

_WIDE = np.dtype(float)


@dataclasses.dataclass(frozen=True, eq=False)
class StandIns:
    """An equation with its own numbers, and with concrete ones that are like them.

    Traced numbers take the values that the model was built with, if it has those. A 0 would hide
    the term that it multiplies, so it is no stand-in unless `keeps_zeros`.
    """

    equation: Equation
    keeps_zeros: bool = False

    @functools.cached_property
    def is_known(self) -> bool:
        """False if a traced number enters, through a function's closure too."""
        if self.traced_numbers:
            return False
        return self.equation.is_closed or not is_traced(self.working.function)

    @property
    def traced_numbers(self) -> dict[int, Numeric]:
        """By the index that `varied` passes to `change`."""
        return {k: x for k, x in enumerate(self.equation.numbers) if is_traced(x)}

    @functools.cached_property
    def working(self) -> Probe:
        """With its own numbers, in the run's precision."""
        return Probe.of(self.equation, working_dtype())

    @functools.cached_property
    def typical(self) -> Probe:
        """Concrete, and in float64."""
        return self.varied(lambda _, number: number)

    @property
    def actual(self) -> Probe:
        """With its own numbers, in float64 if they are known."""
        return self.typical if self.is_known else self.working

    def varied(self, change: Callable[[int, Any], Any]) -> Probe:
        """The typical one, with each stand-in changed."""
        guess, numbers = _guesser(0.35, np.random.default_rng(0)), self.equation.numbers
        built = self.equation.numbers_as_built
        for index, traced in self.traced_numbers.items():
            earlier = built[index] if len(built) == len(numbers) else None
            if earlier is None or np.shape(earlier) != traced.shape:
                numbers[index] = change(index, guess(traced))
            else:
                filler = 0 if self.keeps_zeros else guess(traced) * (np.abs(earlier).max() or 1) / 8
                numbers[index] = change(index, np.where(np.equal(earlier, 0), filler, earlier))
        probe = Probe.of(self.equation.with_numbers(numbers), _WIDE)
        return Probe(probe.equation, jax.tree.map(guess, probe.function))

    @functools.cached_property
    def section(self) -> Section:
        """Of an equation that `is_scalar`, as `actual` is."""
        return Section.of(self.equation, _WIDE if self.is_known else working_dtype())

    @functools.cached_property
    def typical_sections(self) -> list[Section]:
        """Its own if that is known. Else one with small and one with large stand-ins, or none."""
        if self.is_known:
            return [self.section]
        random, sections = np.random.default_rng(0), []
        for guess in (_guesser(size, random) for size in (0.35, 2.3)):
            equation = self.equation.with_numbers(list(map(guess, self.equation.numbers)))
            section = Section.of(equation, _WIDE)
            # A program that closes over a sharded value is tied to the mesh.
            if is_traced(section.f, section.g) and is_in_shard_map():
                return []
            f, g = jax.tree.map(guess, (section.f, section.g))
            sections.append(dataclasses.replace(section, f=f, g=g))
        return sections

    @property
    def classical_kind(self) -> NoiseKind | None:
        """The classical law of a scalar g. With traced numbers, that which it had when built."""
        if not self.is_known:
            return self.equation.kind_as_built
        return examine(self.section, extent(self.section.bounds)).kind


def _guesser(size: float, random: np.random.Generator) -> Callable[[Any], Any]:
    def guess(x: Any) -> Any:
        return np.asarray(size * random.uniform(1, 1.2, x.shape), x.dtype) if is_traced(x) else x

    return guess
