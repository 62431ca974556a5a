"""A network as a kind of space."""

import functools

import numpy as np

from .._coefficients.sites import NetworkSites, folded
from .._core.tracing import Numeric, known, numpy_rules
from .._models.models import named_params
from .._problems.network import Network
from .._problems.problem import Problem
from .migration import Migration
from .space import Space

# The whole matrix of a step takes too long to build for more nodes.
MOST_DENSE_NODES = 1024
_MOST_EASY_STEPS = 2**12


class NetworkSpace(Space):
    """A network's nodes along one axis. All are free, and its edges give the rates."""

    def __init__(
        self, problem: Problem, network: Network, span: tuple[float, float] | None
    ) -> None:
        self._problem, self._network, self.names = problem, network, network.names
        numbers, params = np.arange(len(network.names)), named_params(problem.model)
        self.shape = self.counts = numbers.shape
        self.sites = NetworkSites([numbers], [], span=span, params=params, names=network.names)
        self.positions, self.is_held = (numbers.astype(float),), np.zeros(self.shape, bool)
        self.unit, self.sizes = 1.0, network.sizes

    @functools.cached_property
    @numpy_rules()
    def diffusivity(self) -> Numeric:
        """It multiplies the rates out of each node."""
        given = folded("diffusivity", self._problem.diffusivity, self.sites.params)
        values = self.sites.evaluate("diffusivity", given)
        self.check_diffusivity(given, values)
        return values

    @property
    def links(self) -> list[Numeric]:
        return [self.diffusivity]

    @functools.cached_property
    @numpy_rules()
    def migration(self) -> Migration:
        problem = self._problem
        return Migration.of(
            self._network, self.diffusivity, problem.transport, problem.model.bounds
        )

    @functools.cached_property
    @numpy_rules()
    def hops(self) -> list[Numeric]:
        return [self.migration.leaving.max() / 2]

    @property
    def easy_step(self) -> Numeric:
        """A few fast nodes need not shorten it."""
        if known(leaving := self.migration.leaving) is None or not leaving.any():
            return self.natural_step
        usual, (first, last) = (
            2 / np.quantile(leaving[leaving > 0], 0.5, method="lower"),
            self.sites.span or (0, 0),
        )
        # A whole matrix takes any step at one cost, and each further step only adds rounding.
        return max(usual, (last - first) / _MOST_EASY_STEPS * (self.size <= MOST_DENSE_NODES))

    def check_maps(self, problem: Problem) -> None:
        """Its maps have a value for each node, which leaves no doubt."""
