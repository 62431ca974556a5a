"""A network's rates for one species, as the rates at which each node's value changes."""

from typing import NamedTuple

import numpy as np

from .._core.bounds import Bounds
from .._core.tracing import Numeric, known, namespace
from .._problems.movement import Transport, is_density, keeps_any_density, refuse_density
from .._problems.network import Network, Wiring, total_by


class Migration(NamedTuple):
    """A share changes by Σ weight (u_source - u), a density by Σ weight u_source - leaving u."""

    wiring: Wiring
    weights: Numeric  # of each edge, at its target
    leaving: Numeric  # the rate at which each node gives up its own value
    keeps_mass: bool

    @classmethod
    def of(
        cls, network: Network, mobility: Numeric, transport: Transport, bounds: Bounds
    ) -> "Migration":
        """`mobility` multiplies the rates out of each node."""
        (wiring, rates), count = network.links(), len(network.names)
        xp = namespace(rates, mobility, network.sizes)
        sizes = xp.asarray(network.sizes)
        rates = rates * xp.broadcast_to(mobility, (count,))[wiring.sources]
        weights = rates * (sizes[wiring.sources] / sizes[wiring.targets])
        gaining, losing = (
            total_by(wiring.targets, weights, count),
            total_by(wiring.sources, rates, count),
        )
        if not is_density(transport, bounds):
            return cls(wiring, weights, gaining, False)
        if keeps_any_density(bounds):
            return cls(wiring, weights, losing, True)
        if known(weights) is None:
            refuse_density(bounds, "unless the flows are known to be balanced")
        for node in np.flatnonzero(abs(gaining - losing) > 1e-6 * (gaining + losing))[:1]:
            refuse_density(
                bounds, f"at the node {network.names[node]!r}, whose flows do not balance"
            )
        return cls(wiring, weights, gaining, False)
