"""What a scheme and a gradient see of the pointwise step."""

import abc

import equinox as eqx
from jaxtyping import Array, Float, Key

from .tally import Tally

Fields = Float[Array, "*nodes paths"]
Keys = Key[Array, "paths"]

NO_GRADIENT = (
    "a derivative through exact draws (simulate, sample_sde or a scheme's step) would be biased, "
    "because acceptance depends on the parameters. Differentiate jaxlte.expectation(...).mean "
    "with the scheme 'lte' or 'strang', or call jaxlte.gradient."
)


class Reaction(eqx.Module):
    """One step of du = f dt + noise g dW at every node and path, inside the bounds."""

    @property
    def kind(self) -> str:
        return "exact"

    @abc.abstractmethod
    def __call__(self, keys: Keys, u: Fields) -> tuple[Fields, Tally]:
        """The new fields, and what they cost."""


def is_reaction(node: object) -> bool:
    return isinstance(node, Reaction)
