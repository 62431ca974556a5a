"""An equation at every node, from which its flow, its noises and Euler's step are built."""

import dataclasses
import functools
from collections.abc import Sequence

from .._analysis.analysis import Analysis
from .._analysis.directions import all_commute
from .._core.mode import Mode
from .._core.rounding import Turn
from .._core.tracing import Numeric, numpy_rules, to_working
from .._models.noise_kinds import NoiseKind
from .._noise.additive import Additive
from .._noise.correlated import Correlated
from .._noise.directed import DirectedNoise, Mover, steady_mover
from .._noise.law import NoiseLaw
from .._noise.linear import Linear
from .._noise.node_sde import NodeSDE
from .._noise.quadratic import Quadratic
from .._noise.sequence import NoiseSequence
from .._noise.square_root import SquareRoot
from .._noise.tabulated import Tabulated
from .._noise.wiener import WienerNoise
from .._noise.wright_fisher import WrightFisher
from .euler_step import EulerStep
from .flow import Flow
from .flow_choice import build_flow
from .vector_drift import VectorDrift
from .vector_flow import VectorFlow

LAWS: dict[NoiseKind, type[NoiseLaw]] = {
    NoiseKind.ADDITIVE: Additive,
    NoiseKind.LINEAR: Linear,
    NoiseKind.SQUARE_ROOT: SquareRoot,
    NoiseKind.WRIGHT_FISHER: WrightFisher,
    NoiseKind.QUADRATIC: Quadratic,
    NoiseKind.TABULATED: Tabulated,
}


@dataclasses.dataclass(frozen=True, eq=False)
class NodeEquation:
    """The equations of all species at every node, over one step, with no transport."""

    analysis: Analysis
    noises: Sequence[NodeSDE]  # the strength and the Gaussian field of each
    step: Numeric
    mode: Mode
    is_free: Numeric | None = None  # for each species and node; None if all are
    is_held_alike: bool = True  # so that the noises' amplitudes know which nodes are free
    fineness: float = 1.0  # divides the substeps of the flow

    @functools.cached_property
    def scalar(self) -> NodeSDE | None:
        """The whole equation, if it is an SDE in one variable."""
        sde = self.analysis.sde
        return None if sde is None else dataclasses.replace(self.noises[0], sde=sde)

    def flow(self, share: float, *, is_mean: bool = False) -> Flow:
        """Over `share` of the step. It goes with the exact noises, or else moves the mean."""
        if self.scalar is not None:
            return build_flow(self.scalar, share, self.fineness, is_mean=is_mean)
        return VectorFlow.of(self.analysis, self._drift(is_mean), self.step, share, self.fineness)

    def _drift(self, is_mean: bool) -> VectorDrift:
        weights = [x.correction(is_mean) for x in self.noises]
        noise = self.noises[0].noise if self.noises else None
        return VectorDrift.of(self.analysis, self.is_free, noise, weights)

    @numpy_rules()
    def euler(self) -> EulerStep:
        parts = self._drift(is_mean=True), self.wiener_noises(1), self.step
        return to_working(EulerStep(*parts, self.analysis.packing))

    def wiener_noises(self, share: float) -> tuple[WienerNoise, ...]:
        return tuple(self._wiener(k, share) for k in range(len(self.noises)))

    def exact_noises(self, share: float) -> NoiseSequence:
        turn = None if all_commute(self.analysis.directions) else Turn()
        noises = tuple(self._directed(k, share) for k in range(len(self.noises)))
        return NoiseSequence(noises, turn, self.mode.platform)

    def _wiener(self, index: int, share: float) -> WienerNoise:
        node, direction = self.noises[index], self.analysis.directions[index]
        draws = [group.rows for group in direction.groups]
        return WienerNoise(
            rates=direction.rates,
            amplitude=node.amplitude,
            root_of_duration=(share * self.step) ** 0.5,
            field=node.field,
            is_free=None if self.is_held_alike else self.is_free,
            form=direction.form,
            draws=tuple(
                [(k,) for k in sum(draws, ())] if self.analysis.packing.is_apart else draws
            ),
            bounds=self.analysis.box.bounds,
        )

    def _directed(self, index: int, share: float) -> DirectedNoise:
        node, wiener = self.noises[index], self._wiener(index, share)
        direction, movers = self.analysis.directions[index], []
        is_steady = direction.at_reference is not None
        for group in direction.groups:
            kind = LAWS[group.kind] if node.is_white else Correlated
            law = kind.build(dataclasses.replace(node, sde=group.sde), share)
            for rows in (rows for rows in wiener.draws if rows[0] in group.rows):
                unit = group.unit[group.rows.index(rows[0]) :][: len(rows)]
                mover = Mover(law, rows, unit, None, group.g if direction.is_doubtful else None)
                movers.append(steady_mover(mover, direction, wiener.bounds) if is_steady else mover)
        return DirectedNoise(
            **vars(wiener),
            movers=tuple(movers),
            reference=direction.reference,
            witness=direction.witness,
            ratios=direction.ratios,
            silent=direction.silent,
            is_steady=is_steady,
            reads_species=bool(direction.reads),
            is_singular=self.analysis.faces.is_singular[index + 1],
        )
