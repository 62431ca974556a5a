"""What a problem's mask and diffusivity do between its nodes."""

import dataclasses
import functools

import numpy as np
from scipy import ndimage

from .._coefficients.sites import Sites
from .._coefficients.varying import Varying, is_number, keys_read
from .._core.tracing import Numeric, known, namespace, numpy_rules, refuse_gradient, surely
from .._maps.gridded import Gridded, changed, is_map
from .._maps.map_axis import Shares, along
from .._maps.placing import Placing
from .links import conductances, is_joined

# A link that lets through less than this share of what its nodes would is a fence.
_FENCE = 1e-3


class Barriers:
    """The mask, and the diffusivity of each link from a node to the next along an axis."""

    def __init__(self, sites: Sites, mask: Varying | None, diffusivity: Varying) -> None:
        self.sites, self.mask, self.diffusivity = sites, mask, diffusivity
        if is_map(mask):
            self.mask = changed(mask, values=_is_true(mask), classes=True)  # type: ignore[arg-type]

    def inside_at(self, shares: list[Shares]) -> Numeric | None:
        """The mask at any points, or None if it has none, or is written for the nodes alone."""
        try:
            return self._inside(self.sites.at(shares))
        except (ValueError, IndexError):
            return None

    @functools.cached_property
    def inside(self) -> Numeric | None:
        return self._inside(self.sites)

    @numpy_rules()
    def _inside(self, sites: Sites) -> Numeric | None:
        if self.mask is None:
            return None
        keys = keys_read(self.mask, sites.params)
        # Its edge moves by whole nodes, so JAX would find a derivative of 0.
        fault = f"the mask reads {', '.join(keys)}, by which the result has no derivative."
        sites = dataclasses.replace(sites, params=refuse_gradient(keys, fault))
        values = abs(sites.evaluate("mask", self.mask)) > 0
        return namespace(values).broadcast_to(values, tuple(map(len, sites.shares)))

    @functools.cached_property
    @numpy_rules()
    def at_nodes(self) -> Numeric:
        """The diffusivity there, which is 0 outside the mask unless it is a single number."""
        values = self.sites.evaluate("diffusivity", self.diffusivity)
        return values if is_number(self.diffusivity) else self.masked(values)

    def masked(self, values: Numeric, outside: float = 0) -> Numeric:
        if self.inside is None:
            return values
        return namespace(self.inside, values).where(self.inside, values, outside)

    @functools.cached_property
    def placings(self) -> dict[str, Placing]:
        """Of the mask and the diffusivity, if they are maps that are read between the nodes."""
        given = {"mask": self.mask, "diffusivity": self.diffusivity}
        return {
            name: self.sites.placing(name, value)
            for name, value in given.items()
            if isinstance(value, Gridded) and not value.is_sampled
        }

    @functools.cached_property
    @numpy_rules()
    def links(self) -> list[Numeric]:
        """For each axis. The last node's link leads to the first, and counts only on a ring."""
        links, indices = self._between_nodes, range(-len(self.sites.shares), 0)
        axes = zip(self.sites.lengths, self.sites.grid, strict=True)
        spacings = [length / axis.n for length, axis in axes if axis]

        if (placing := self.placings.get("diffusivity")) is not None:
            if placing.finer:
                pairs = zip(
                    links, conductances(placing, self.fine_diffusivity, spacings), strict=True
                )
                links = [self._preferring(fine, plain, k) for k, (plain, fine) in enumerate(pairs)]
            is_blurred = len(placing.finer) < len(indices) and not placing.map.classes
            if is_blurred and not surely(placing.map.values != 0):
                links = [
                    link * is_joined(placing, k) for link, k in zip(links, indices, strict=True)
                ]
        if (placing := self.placings.get("mask")) is not None and placing.finer:
            gates = conductances(placing, placing.refined(lambda _: None), spacings)
            links = [link * gate for link, gate in zip(links, gates, strict=True)]
        return links

    @functools.cached_property
    def fine_diffusivity(self) -> Numeric:
        """The values of its map that lie inside the mask."""
        return self.placings["diffusivity"].refined(self.inside_at)

    def _preferring(self, fine: Numeric, plain: Numeric, index: int) -> Numeric:
        xp = namespace(fine, plain)
        fine = xp.where(xp.isnan(fine), plain, fine)
        return self.masked(xp.roll(self.masked(xp.roll(fine, 1, index)), -1, index))

    @functools.cached_property
    def _between_nodes(self) -> list[Numeric]:
        """The harmonic mean, which carries the right flux through a jump."""
        here = self.masked(self.at_nodes)
        xp = namespace(here)
        others = (xp.roll(here, -1, index) for index in range(here.ndim))
        return [2 * here * other / xp.where(here + other > 0, here + other, 1) for other in others]

    def by_node(self, links: list[Numeric]) -> Numeric:
        """The largest of these numbers among the links of each node."""
        xp, largest = namespace(links), 0.0
        for index, (link, axis) in enumerate(zip(links, self.sites.grid, strict=True)):
            assert axis is not None
            link = link * along(np.arange(axis.size) < axis.n, index, len(links))
            largest = xp.maximum(largest, xp.maximum(link, xp.roll(link, 1, index)))
        return largest

    @functools.cached_property
    @numpy_rules()
    def is_parted(self) -> Numeric:
        """At each node, whether a fence passes between it and a neighbour."""
        if not self.placings:
            return np.False_
        pairs = zip(self.links, self._between_nodes, strict=True)
        is_parted = self.by_node([link < _FENCE * plain for link, plain in pairs]) > 0
        for placing in self.placings.values():
            if known(placing.map) is not None:
                is_parted = is_parted | _reads_two_regions(placing)
        return is_parted

    @property
    def has_fine_diffusivity(self) -> bool:
        return "diffusivity" in self.placings and bool(self.placings["diffusivity"].finer)


def _reads_two_regions(placing: Placing) -> np.ndarray:
    """Whether a mean at each node would mix regions that the map's zeros keep apart."""
    labels, count = ndimage.label(placing.map.values != 0)
    if count < 2:
        return np.zeros((), bool)
    # Random marks, so that no mean of two is a third.
    marks = np.append(np.nan, np.random.default_rng(0).random(count))[labels]
    regions = Placing(
        changed(placing.map, values=marks, classes=False), placing.shares, placing.grid
    )
    means = regions.averaged(lambda _: None) if regions.finer else regions.interpolated()
    return ~(abs(means - regions.nearest()) < 1e-12)


def _is_true(mask: Gridded) -> Numeric:
    return (
        (mask.values > 0) | (mask.values < 0)
        if mask.threshold is None
        else mask.values >= mask.threshold
    )
