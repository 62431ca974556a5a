"""Which estimator is unbiased for a derivative, and the reactions that stand in for it."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from .._core.shapes import Fields, Keys
from .._core.trees import replaced
from .._ensemble.collectors import Applying, KeepMoments
from .._ensemble.loop import BatchJob
from .._expression.facts import may_jump
from .._noise.tabulated import Tabulated
from .._reaction.exact import ExactReaction
from .._reaction.reaction import Reaction
from .._sampler.lanes import NO_GRADIENT
from . import exact_sensitivity, split_sensitivity

_SMOOTH_IT = "Write it without comparisons or rounding (jnp.maximum and jnp.abs are fine)"


class Estimator(enum.Enum):
    """The ways to differentiate a mean without bias; docs/fitting.md says when each applies."""

    PATHWISE = enum.auto()
    TRANSPORT = enum.auto()
    SCORE = enum.auto()
    TABULATED = enum.auto()


def _with_reactions(job: BatchJob, change: Callable[[Any], Any]) -> BatchJob:
    return dataclasses.replace(job, parts=replaced(job.parts, Reaction, change))


def _moves(*parts: PyTree) -> bool:
    return any(jax.tree.leaves(parts))


def choose_estimator(job: BatchJob, perturbed: BatchJob) -> Estimator:
    """The estimator that is unbiased for the perturbed leaves, or an error if none is."""
    reaction = job.reactions[0] if job.scheme.reacts_once else None
    is_exact = isinstance(reaction, ExactReaction)
    function = job.collector.function if isinstance(job.collector, Applying) else None
    jumps = function is not None and may_jump(function)
    if jumps and (_moves(perturbed.collector) or not is_exact):
        raise ValueError(
            f"fn may be discontinuous, so its pathwise derivative would be biased. {_SMOOTH_IT}, "
            "or use the exact reaction and differentiate by drift parameters alone."
        )
    laws = jax.tree.leaves(reaction, is_leaf=lambda x: isinstance(x, Tabulated))
    is_tabulated = any(isinstance(law, Tabulated) for law in laws)
    if not (is_exact or is_tabulated):
        return Estimator.PATHWISE
    if not isinstance(job.collector, KeepMoments):
        raise ValueError(NO_GRADIENT)
    if not isinstance(reaction, ExactReaction):
        return Estimator.TABULATED
    if reaction.form is not None and not jumps:
        return Estimator.TRANSPORT
    moving = perturbed.reactions[0]
    others = {
        "noise or length": moving.noise,
        "u0 or the boundary values": (perturbed.u0, perturbed.walls),
        "diffusivity": _with_reactions(perturbed, lambda _: None).parts,
        "parameters of the diffusion": moving.witnesses[1],
    }
    uncovered = ", ".join(name for name, part in others.items() if _moves(part))
    if uncovered and jumps:
        raise ValueError(
            f"fn may be discontinuous, so its derivative by {uncovered} would be biased. "
            f"{_SMOOTH_IT}, or differentiate by drift parameters alone."
        )
    if uncovered:
        raise ValueError(
            f"the exact reaction has no unbiased derivative by {uncovered} for a model outside "
            "the built-in family. Differentiate by drift parameters alone (jaxlte.gradient's "
            "`wrt` selects them), or use scheme='matched' or reaction='split', which have all."
        )
    return Estimator.SCORE


def _record_lanes(reaction: ExactReaction, keys: Keys, u: Fields) -> tuple[Fields, PyTree]:
    new, record = exact_sensitivity.record(reaction, keys, u.reshape(-1, len(keys)))
    return new.reshape(u.shape), record


def recording(job: BatchJob, estimator: Estimator) -> BatchJob:
    """Its step returns, in place of the tally, what the derivative needs."""
    if estimator is Estimator.PATHWISE:
        return job
    record = split_sensitivity.record if estimator is Estimator.TABULATED else _record_lanes
    return _with_reactions(job, lambda reaction: jax.tree_util.Partial(record, reaction))


def replaying(job: BatchJob, estimator: Estimator, record: PyTree) -> BatchJob:
    """Its step repeats a recorded one, and returns a log-weight in place of the tally."""
    replay = (
        exact_sensitivity.transported
        if estimator is Estimator.TRANSPORT
        else exact_sensitivity.reweighted
    )

    def step(reaction: Any, keys: Keys, u: Fields) -> tuple[Fields, PyTree]:
        if estimator is Estimator.TABULATED:
            return split_sensitivity.transported(reaction, record, keys, u)
        new, log_weight = replay(reaction, record, u.reshape(-1, len(keys)))
        return new.reshape(u.shape), log_weight

    return _with_reactions(job, lambda part: jax.tree_util.Partial(step, part))
