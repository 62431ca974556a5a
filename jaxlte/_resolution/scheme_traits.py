"""What the error of a scheme depends on."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from .._core.tracing import Numeric, namespace


class SchemeTraits(NamedTuple):
    """How a scheme treats transport and the reaction, as far as that sets the step it needs."""

    heat: Literal["exact", "stencil", "two passes", "implicit", "explicit"] = "exact"
    # The part that is halved, so that the step is symmetric.
    halved: Literal["heat", "reaction"] | None = None
    is_euler: bool = False  # drift and noise take an Euler step
    second_weight: Callable[[Numeric], Numeric] | None = None  # of two passes, by the ratio

    @property
    def is_heat_exact(self) -> bool:
        """Or so nearly that its error in long waves does not count."""
        return self.heat in ("exact", "two passes")

    @property
    def largest_ratio(self) -> float:
        """The diffusivity dt / dx² above which the scheme refuses a step."""
        return {"stencil": 0.5, "two passes": 0.375}.get(self.heat, math.inf)

    def offset(self, in_transport: Numeric) -> Numeric:
        """The halves of a part merge, so its steps end half a step from the scheme's."""
        is_heat, is_reaction = self.halved == "heat", self.halved == "reaction"
        return 0.5 * namespace(in_transport).where(in_transport, is_heat, is_reaction).astype(float)

    def damping(self, waves: list[Numeric], pull: Numeric, ratios: list[Numeric]) -> Numeric:
        """What a step leaves of a wave, from dt times its rates of decay and the axes' hops."""
        total = sum(waves)
        xp = namespace(total, pull)
        if self.heat == "explicit":
            return 1 - total - pull
        left = 1 - pull if self.is_euler else xp.exp(-pull)
        if self.heat in ("stencil", "two passes"):
            for wave, ratio in zip(waves, ratios, strict=True):
                c = self.second_weight(xp.minimum(ratio, 0.375)) if self.second_weight else 0
                left = left * (1 - wave + c * wave**2)
            return left
        return left * (xp.exp(-total) if self.heat == "exact" else 1 / (1 + total))

    def variances(
        self, waves: list[Numeric], pull: Numeric, ratios: list[Numeric]
    ) -> tuple[Numeric, Numeric]:
        """A wave's steady variance over that of one kick: as the drift sees it, and as saved."""
        kept = self.damping(waves, pull, ratios) ** 2
        xp = namespace(kept)
        total = 1 / xp.maximum(1 - kept, 1e-6)
        if self.heat == "explicit":
            return total, total
        after_heat = self.damping(waves, 0 * pull, ratios) ** 2
        if self.is_euler:
            return after_heat * total, after_heat * total
        decay = xp.exp(-pull)
        if self.halved == "reaction":
            return total - 0.5, after_heat * decay**2 * total + decay**0.5 / 2
        return total - 0.5, decay * total * (after_heat**0.5 if self.halved else after_heat)
