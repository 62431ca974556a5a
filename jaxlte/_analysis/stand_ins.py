"""Concrete models that are like one with traced numbers, to choose the form of its run by."""

import dataclasses

import jax
import numpy as np

from .._core.tracing import Numeric, is_in_shard_map, is_traced
from .._models.custom import CustomModel, staged_model, widened
from .._models.probes import Probe


def stand_ins(model: CustomModel) -> list[Probe]:
    """Copies with a small and with a large value for each traced number; none if that fails."""
    random, probes = np.random.default_rng(0), []
    for size in (0.35, 2.3):

        def typical(x: Numeric, size: float = size) -> Numeric:
            return (
                np.asarray(size * random.uniform(1, 1.2, x.shape), x.dtype) if is_traced(x) else x
            )

        probe = staged_model(model, np.dtype(float), lambda x: widened(typical(x)))
        # A program that closes over a sharded value is tied to the mesh.
        if is_traced(probe.f, probe.g) and is_in_shard_map():
            return []
        f, g = jax.tree.map(typical, (probe.f, probe.g))
        probes.append(dataclasses.replace(probe, f=f, g=g))
    return probes
