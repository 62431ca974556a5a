"""g = 1 on the whole line: Brownian motion."""

from .._core.shapes import Fields, Keys
from .._random.streams import Stream
from .._random.tally import Tally
from .law import NoiseLaw


class Additive(NoiseLaw):
    """Additive noise: a normal increment."""

    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        change = self.root * Stream.over(keys, u).normal(0, u.dtype)
        return self.rounding.add(u, change), Tally.zero(keys.shape)

    def excess(self, before: Fields, after: Fields) -> Fields:
        return (after - before) ** 2 - self.root**2
