"""What a drift does on the faces of its species' box."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.tracing import Numeric, enable_x64
from .._formulas.formula import Formula
from .._formulas.typed_equations import terms_of
from .assumptions import ZERO, End
from .box import Box, States
from .noise_forms import NoiseForm, SiteSampler, ThroughBoundError
from .probe import Probe

Pool = tuple[int, ...]

# How far rounding may carry the sum of a pool above its cap, as a share of it.
POOL_SLACK = 1e-3


class Faces(NamedTuple):
    """What was found on the lower and on the upper bound of each species."""

    forgiven: Float[np.ndarray, "2 species"]  # the strongest outward drift that is only rounding
    vanishes: Bool[np.ndarray, "2 species"]
    is_rounded: Bool[np.ndarray, "2 species"]  # it vanishes, but perhaps only up to rounding
    # For the drift and each noise: it is 0 / 0 where some species are on their bounds.
    is_singular: tuple[bool, ...]
    # Species whose upper bounds hold because their sum does not pass them, as with shares.
    pools: tuple[Pool, ...]

    @classmethod
    def of_ends(cls, ends: Sequence[End]) -> "Faces":
        """Of one species under one noise."""
        forgiven, vanishes = np.zeros((2, 1)), np.zeros((2, 1), bool)
        for end in ends:
            side = int(end.inward < 0)
            forgiven[side], vanishes[side] = end.forgiven, end.push == 0
        is_singular = any(end.is_singular for end in ends), False
        return cls(forgiven, vanishes, np.zeros_like(vanishes), is_singular, ())


@np.errstate(all="ignore")
def examine_faces(
    probe: Probe, box: Box, forms: Sequence[NoiseForm], scales: Numeric, sampler: SiteSampler
) -> Faces:
    """Refuse a drift that points out through a face."""
    random, count = np.random.default_rng(0), len(box.bounds)
    each = int(np.clip(2**13 // count, 24, 2048)) // 3
    parts = [box.states(random, each, scales, x) for x in ((-1, 1), (-4, 4), (-15, 15))]
    others, sites = np.concatenate(parts), sampler(3 * each)
    # Others are on their bounds too: in some states most of them, and in one all.
    chances = np.append(1, random.choice([0, 0, 0.3, 0.8], len(others) - 1))[:, None]
    others = np.where(random.random(others.shape) < chances, box.origin, others)
    plain, inside = probe(others, sites), probe(_nudged(box, others, scales), sites)
    is_singular = (np.isnan(plain) & np.isfinite(inside)).any(axis=(0, 2))

    forgiven = np.zeros((2, count))
    vanishes, is_rounded = np.zeros((2, 2, count), bool)
    transfers = [form.leads for form in forms if form.style == "transfer"]
    doubts: dict[int, Any] = {k: None for pair in transfers for k in pair if box.ends[k] == 2}
    for side, (bounds, inward) in enumerate([(box.lower, 1), (box.upper, -1)]):
        rows = np.flatnonzero(np.isfinite(bounds))
        if not rows.size:
            continue
        on_face = np.arange(len(rows)), slice(None), rows
        on, within = np.tile(others, (2, len(rows), 1, 1))
        # What f changes by when a bound is rounded, or at 0 over the range of the species.
        gains = np.where(bounds == 0, 1, 1e4)
        depth = np.where(box.ends == 2, 0.37 * box.extent, scales)
        depth = np.where(bounds == 0, depth, np.minimum(abs(bounds) / gains, depth))
        on[on_face], within[on_face] = bounds[rows, None], (bounds + inward * depth)[rows, None]
        pushes, deeper = (inward * probe(u, sites)[:, :, 0][on_face] for u in (on, within))
        if np.isnan(pushes).any() or np.isnan(deeper).any():
            # The limit as the others near their bounds, or failing that as this one does too.
            near, within = _nudged(box, on, scales), _nudged(box, within, scales)
            beside = near.copy()
            beside[on_face] = on[on_face]
            for u in (beside, near):
                limits = inward * probe(u, sites)[:, :, 0][on_face]
                is_singular[0] |= np.isfinite(limits[np.isnan(pushes)]).any()
                pushes = np.where(np.isnan(pushes), limits, pushes)
            deeper = inward * probe(within, sites)[:, :, 0][on_face]
        # Next to 0 there is far less to round, though a π typed to seven digits may enter.
        share = np.where((bounds[rows, None] == 0) & (box.ends[rows, None] < 2), 1e-12, ZERO)
        sizes = gains[rows, None] * np.nan_to_num(abs(deeper - pushes), posinf=0)
        for k, push, size, allowed_share, u in zip(
            rows.tolist(), pushes, sizes, share, on, strict=True
        ):
            if (is_out := push < -allowed_share * size).any():
                at = int(is_out.argmax())
                witness = k, bounds[k], u[at], [x[at] for x in sites], inward
                if side == 0 or box.ends[k] < 2:
                    _refuse_outward(probe, *witness)
                doubts[k] = witness
                forgiven[side, k] = POOL_SLACK * np.nanmax(-push[:each])
                continue
            # The faintest inflow counts, since it may start a growth.
            vanishes[side, k] = not (push > 1e-14 * size).any()
            is_rounded[side, k] = vanishes[side, k] and (bounds[k] or (abs(push) > 0).any())
            if bounds[k] or is_rounded[side, k] or (push < 0).any():
                forgiven[side, k] = 2 * ZERO * size[:each].max()

    pools: list[Pool] = []
    for k, doubt in doubts.items():
        if not any(k in pool for pool in pools):
            candidates = _candidates(k, box, transfers, inside[:each])
            kept = (x for x in candidates if _is_kept(probe, box, x, others[:each], sampler))
            if (pool := next(kept, None)) is None:
                _refuse_outward(probe, *doubt) if doubt else _refuse_transfer(probe, box, k)
            pools.append(pool)  # type: ignore[arg-type]
    return Faces(forgiven, vanishes, is_rounded, tuple(map(bool, is_singular)), tuple(pools))


def _nudged(box: Box, u: States, scales: Numeric) -> States:
    low, high = box.nudges(scales, 1e-14)
    return u + np.where(u == box.lower, low, 0) + np.where(u == box.upper, high, 0)


def _candidates(k: int, box: Box, transfers: list[Pool], samples: np.ndarray) -> Iterator[Pool]:
    """Those that transfers join to k; those of a sum that never changes; all of its width."""
    alike = np.flatnonzero((box.ends == 2) & (box.extent == box.extent[k]))
    joined = {k}
    for _ in alike:
        joined = joined.union(*(pair for pair in transfers if joined & set(pair)))
    yield tuple(sorted(joined))
    changes = samples[..., alike].reshape(-1, len(alike))
    changes = changes[np.isfinite(changes).all(axis=1) & changes.any(axis=1)]
    if changes.size:
        _, sizes, rows = np.linalg.svd(changes / abs(changes).max(axis=1, keepdims=True), False)
        still = rows[sizes < 1e-6 * sizes[0]]
        weights = still.T @ still[:, alike == k][:, 0]
        yield tuple(sorted({k, *alike[weights > 1e-6].tolist()}))
    yield tuple(alike.tolist())


def _is_kept(probe: Probe, box: Box, pool: Pool, others: States, sampler: SiteSampler) -> bool:
    """Whether nothing raises the sum of these species once it has reached their width."""
    rows, random = list(pool), np.random.default_rng(0)
    if (box.ends[rows] < 2).any() or np.ptp(box.extent[rows]):
        return False
    shares = random.random((len(others), len(rows))) ** 4
    shares *= random.random(shares.shape) < 0.8
    shares[np.arange(len(shares)), np.arange(len(shares)) % len(rows)] += 0.01
    u = others.copy()
    u[:, rows] = box.lower[rows] + box.extent[rows] * shares / shares.sum(axis=1, keepdims=True)
    values = np.nan_to_num(probe(u, sampler(len(u)))[..., rows])
    sums, sizes = values.sum(axis=-1), abs(values).sum(axis=-1)
    is_elementwise = np.array([field.is_elementwise for field in probe.equation.fields[1:]], bool)
    # On that face the terms may cancel, and leave nothing but rounding.
    u[:, rows] = (u[:, rows] + box.lower[rows]) / 2
    allowed = ZERO * (sizes + abs(np.nan_to_num(probe(u, sampler(len(u)))[..., rows])).sum(axis=-1))
    noises = np.where(is_elementwise, sizes[:, 1:], abs(sums[:, 1:]))
    return bool((sums[:, 0] <= allowed[:, 0]).all() and (noises <= allowed[:, 1:]).all())


def _refuse_transfer(probe: Probe, box: Box, k: int) -> NoReturn:
    name = probe.equation.species[k]
    raise ValueError(
        f"a noise that passes an amount to {name} could push it through its bound "
        f"{box.upper[k]:g}, as no sum of species keeps it below that. Give {name} the bounds "
        f"({box.lower[k]:g}, inf)."
    )


def _refuse_outward(
    probe: Probe, k: int, bound: float, u: States, site: list[Numeric], inward: int
) -> NoReturn:
    drift, names = probe.equation.fields[0], probe.equation.species
    value, term, read = probe(u, site)[0, k], "", [name for name in names if len(names) < 6]
    _, params, place = probe.equation.at(site)
    if (formula := drift.formula(k)) is not None:
        given = {**place} | drift.names(k, params, u, formula.used)  # type: ignore[arg-type]
        with jax.core.eval_context(), enable_x64(True):
            shorthands = "".join(formula.text.rpartition(";")[:2])
            terms = [Formula("", shorthands + x, "_", given) for x in terms_of(formula.statement)]
            worst = min(terms, key=lambda x: inward * float(x.of(given)))
        term, read = f" by its term {worst.statement!r}", [x for x in names if x in formula.used]
    values = [f"{x} = {u[names.index(x)]:.3g}" for x in read if x != names[k]]
    values += [f"{name} = {x:.3g}" for name, x in place.items()]
    raise ThroughBoundError(
        f"the drift of {names[k]} points outward through its bound {bound:g}{term}: it is "
        f"{value:.3g} there{' for ' * bool(values)}{', '.join(values)}. It must be zero there or "
        f"point inward. Let that term vanish on the bound, as h u / (0.01 + u) does at 0; or drop "
        f"that bound of {names[k]}, if its noises allow that.",
        k,
    )
