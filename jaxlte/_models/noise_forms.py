"""How one Wiener process moves several species. It is read from values, not from the spelling.

The values are taken at random, and around every landmark that the noise's graph shows.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from .._core.tracing import Numeric, namespace
from .._expression.landmarks import around, landmarks
from .._expression.on_numpy import OnHost
from .box import Box, States
from .noise_kinds import NoiseKind
from .probe import Probe
from .species import listed

# Random values of what a model reads at a site, for this many sites.
SiteSampler = Callable[[int], list[np.ndarray]]

BASES, _MOVES, _SEARCHED = 12, 96, 2**16
_CLOSE = 1e-9
_POSITIONS = np.geomspace(1e-25, 1e15, 161)
# By the number of finite bounds. Linear noise keeps the sign, so it needs no bound.
_KINDS = (
    (NoiseKind.ADDITIVE, NoiseKind.LINEAR),
    (NoiseKind.LINEAR, NoiseKind.SQUARE_ROOT),
    (NoiseKind.QUADRATIC, NoiseKind.WRIGHT_FISHER),
)
_GAUSSIAN = NoiseKind.ADDITIVE, NoiseKind.LINEAR


class ThroughBoundError(ValueError):
    """A model would take one of its species through a bound."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class NoiseThroughBoundError(ThroughBoundError):
    """The same, by a noise."""


class NoiseForm(NamedTuple):
    """The direction of one noise, and the law along it. Species are given by their numbers.

    The style is "own" if each lead has a draw of its own, "shared" if they take the same normal,
    and "transfer" if an amount passes between the two.
    """

    style: Literal["own", "shared", "transfer"]
    leads: tuple[int, ...]
    kinds: tuple[NoiseKind | None, ...]  # of each lead; None if its g must be examined alone
    followers: tuple[int, ...] = ()  # unbounded, and moved in proportion to the first lead
    is_mass_action: bool = False  # a transfer is a power of the product, whatever the pair's sum

    @property
    def moved(self) -> tuple[int, ...]:
        return self.leads + self.followers


class NoiseSamples(NamedTuple):
    """A noise's form, with states and sites at which it acts."""

    form: NoiseForm
    u: States
    sites: list[np.ndarray]
    is_doubtful: bool = False  # it has landmarks or opaque parts, which could hide another form


def shape_of(kind: NoiseKind, u: Numeric, bounds: tuple[float, float]) -> Numeric:
    """Linear noise keeps its sign, which counts where a normal is shared."""
    if kind is NoiseKind.LINEAR:
        return u - next((end for end in bounds if np.isfinite(end)), 0.0)
    return kind.shape(u, bounds)


@np.errstate(all="ignore")
def classify(
    probe: Probe, index: int, box: Box, scales: Numeric, sampler: SiteSampler
) -> NoiseSamples:
    """The form of `probe.equation.fields[index]`, or an error that says why it has no exact law."""
    random, field = np.random.default_rng(0), probe.equation.fields[index]
    for count in (256, _SEARCHED // max(len(box.bounds) // 8, 1)):
        narrow, wide = (box.states(random, count // 2, scales, x) for x in ((-2, 1), (-9, 9)))
        u, sites = np.concatenate([narrow, wide]), sampler(count // 2 * 2)
        g = probe(u, sites)[:, index]
        is_finite = np.isfinite(g).all(axis=1)
        if not is_finite.any():
            row = int(np.isfinite(g).sum(axis=0).argmin())
            raise ValueError(f"{term_name(probe, index, row)} is not finite inside the bounds.")
        acts = (abs(g) > 1e-150) & is_finite[:, None]
        if acts[:, list(field.listed)].any(axis=0).all() or (acts.any() and field.rows is None):
            break
    moved = np.flatnonzero(acts.any(axis=0))
    if not moved.size:
        return NoiseSamples(NoiseForm("own", (), ()), u[:1], [x[:1] for x in sites])
    # Where most of the species move, where fewest do, where each does, and anywhere.
    best = np.argsort(-acts.sum(axis=1), kind="stable")[:BASES]
    acting = np.flatnonzero(acts.any(axis=1))
    more = [acting[acts[acting].sum(axis=1).argmin()], *acts[:, moved].argmax(axis=0)]
    more += list(random.choice(acting, max(1024 // (len(box.bounds) + 16), BASES)))
    best = np.concatenate([best, np.setdiff1d(more, best)])
    bases, sites = u[best], [x[best] for x in sites]

    # The moved species take new values, and the others stay.
    spans = (-2, 1), (-6, 6), (-25, 15)
    noise = OnHost.of(probe.function, index)
    marked = _at_landmarks(noise, box, scales, bases, sites, moved)
    moves = np.concatenate([marked, *(box.states(random, _MOVES // 3, scales, x) for x in spans)])

    def along(rows: Sequence[int], moves: States = moves) -> tuple[States, np.ndarray]:
        states = np.repeat(bases[:, None], moves.shape[-2], axis=1)
        states[..., rows] = moves[..., rows]
        return states, probe(states, [x[:, None] for x in sites])[:, :, index]

    # A state of the others in which it is not defined, as with a negative total, tells nothing.
    is_defined = ~np.isnan(along(moved.tolist())[1]).any(axis=(1, 2))
    if is_defined.any():
        bases, sites = bases[is_defined], [x[is_defined] for x in sites]
    form = _Reader(probe, index, box, along, moves).form(tuple(moved.tolist()))
    return NoiseSamples(form, bases, sites, bool(marked.size) or noise.is_opaque)


def _at_landmarks(
    noise: OnHost, box: Box, scales: Numeric, bases: States, sites: list[Numeric], moved: Numeric
) -> States:
    """States around the noise's landmarks along the moved species."""
    states = []
    for side in (1,) if box.ends[moved].all() else (1, -1):

        def columns(base: int, positions: np.ndarray, side: int = side) -> list[np.ndarray]:
            u = np.repeat(bases[base, None], len(positions), axis=0)
            u[:, moved] = box.line(positions, scales, side)[:, moved]
            return [*(np.full(len(u), x[base]) for x in sites), u]

        found = [landmarks(noise, _POSITIONS, functools.partial(columns, k)) for k in range(2)]
        states.append(box.line(np.unique(np.concatenate([*map(around, found)])), scales, side))
    return np.concatenate(states)


def _is_level(values: np.ndarray, axis: int | None = -1) -> bool:
    size = abs(values).max(axis=axis)
    return bool(np.isfinite(size).all() and (np.ptp(values, axis=axis) <= _CLOSE * size).all())


def term_name(probe: Probe, index: int, row: int) -> str:
    name, formula = probe.equation.noise_names[index - 1], probe.equation.fields[index].formula(row)
    text = "" if formula is None else f", {formula.statement!r},"
    return f"the noise {name} on {probe.equation.species[row]}{text}"


class _Reader(NamedTuple):
    """One noise's values along the species that it moves, from which its form is read."""

    probe: Probe
    number: int
    box: Box
    along: Callable[..., tuple[States, np.ndarray]]
    moves: States

    def form(self, moved: tuple[int, ...]) -> NoiseForm:
        u, g = self.along(moved)
        kinds = {k: self.kind(k, u, g) for k in moved}
        if self.probe.equation.fields[self.number].is_elementwise:
            for k in (k for k in moved if kinds[k] is None):
                self.check_separates(k, g)
            return NoiseForm("own", moved, tuple(kinds.values()))
        if len(moved) > 1 and all(kind in _GAUSSIAN for kind in kinds.values()):
            return NoiseForm("shared", moved, tuple(kinds.values()))
        bounded = tuple(k for k in moved if self.box.ends[k])
        leads = bounded or (next((k for k in moved if kinds[k]), self.freest(moved)),)
        followers = tuple(k for k in moved if k not in leads)
        if len(leads) > 2 or not all(self.is_multiple(k, leads[0], g) for k in moved):
            self.refuse_direction(moved, kinds)
        if followers and not self.ignores(followers):
            self.refuse_direction(moved, kinds)
        if len(leads) == 2:
            return self.transfer(leads, followers, kinds)
        if kinds[leads[0]] is None:
            self.check_separates(leads[0], g)
        return NoiseForm("own", leads, (kinds[leads[0]],), followers)

    def kind(self, k: int, u: States, g: np.ndarray) -> NoiseKind | None:
        """The law in which species k moves, with a strength that the moved species leave alone."""
        bounds = self.box.bounds[k]
        fits = (
            x
            for x in _KINDS[self.box.ends[k]]
            if _is_level(g[..., k] / shape_of(x, u[..., k], bounds))
        )
        return next(fits, None)

    def ignores(self, rows: Sequence[int]) -> bool:
        return _is_level(self.along(rows)[1], axis=1)

    def freest(self, moved: tuple[int, ...]) -> int:
        """Of unbounded species, the one that the coefficients depend on."""
        return next((k for k in moved if not self.ignores([k])), moved[0])

    def is_multiple(self, k: int, lead: int, g: np.ndarray) -> bool:
        acts = np.isfinite(g[..., lead]) & ((g[..., k] != 0) | (g[..., lead] != 0))
        return bool(acts.any()) and _is_level(g[..., k][acts] / g[..., lead][acts], None)

    def check_separates(self, k: int, g: np.ndarray) -> None:
        """A g of its own must be the same function of the species, whatever else there is."""
        acting = g[..., k][np.nan_to_num(abs(g[..., k])).max(axis=1) > 0][:, : -_MOVES // 3]
        is_clear = (np.isfinite(acting) & (abs(acting) > 1e-200)).all(axis=0)
        if is_clear.any() and not _is_level(acting[:, is_clear] / acting[:1, is_clear]):
            species = self.probe.equation.species[k]
            self.refuse(
                k,
                f"has no exact law, as it is not a function of {species} times one of the rest. "
                "Give each event a noise of its own: sqrt(a + b) dW has the law of "
                "sqrt(a) dW1 + sqrt(b) dW2.",
            )

    def transfer(
        self, pair: tuple[int, ...], followers: tuple[int, ...], kinds: dict[int, NoiseKind | None]
    ) -> NoiseForm:
        box, (a, b) = self.box, pair
        u, g = self.along(pair)
        inward = g[..., pair] * box.inward[list(pair)]
        if (np.nan_to_num(inward[..., 0] * inward[..., 1]) >= 0).all():
            self.refuse_direction(pair, kinds)
        acts = np.isfinite(inward[..., 0]) & (inward[..., 0] != 0)
        ratio = abs(inward[..., 1][acts] / inward[..., 0][acts]).mean()
        first, second = box.distance(u)[..., a], box.distance(u)[..., b] / ratio

        # The same totals, shared out in other ways.
        share = np.random.default_rng(1).uniform(0.02, 0.98, len(self.moves))
        moves, total = self.moves.copy(), (first + second)[0]
        total = np.minimum(total, np.where(box.ends == 2, box.extent, np.inf)[[a, b]].min())
        moves[:, a] = box.origin[a] + box.inward[a] * share * total
        moves[:, b] = box.origin[b] + box.inward[b] * (1 - share) * total * ratio
        for kind, power in (NoiseKind.WRIGHT_FISHER, 0.5), (NoiseKind.QUADRATIC, 1):
            strength = g[..., a] / (first * second) ** power
            if _is_level(strength):
                return NoiseForm("transfer", pair, (kind, kind), followers, True)
            other = self.along(pair, moves)[1][..., a] / (share * (1 - share) * total**2) ** power
            is_same = np.isclose(total, (first + second)[0], 1e-12, 0)
            if is_same.sum() > 8 and _is_level(np.stack([strength, other], -1)[:, is_same]):
                return NoiseForm("transfer", pair, (kind, kind), followers)
        return self.refuse_direction(pair, kinds)

    def refuse_direction(
        self, moved: tuple[int, ...], kinds: dict[int, NoiseKind | None]
    ) -> NoReturn:
        names, box = self.probe.equation.species, self.box
        for k in moved:
            on_bound = self.moves.copy()
            on_bound[:, k] = box.origin[k]
            if box.ends[k] and (abs(self.along(moved, on_bound)[1][..., k]) > 0).any():
                others = listed([names[j] for j in moved if j != k])
                are_shares = len(moved) == 2 and (box.ends[list(moved)] == 2).all()
                product = f" For two shares, write it with {names[k]}*{others}." * bool(are_shares)
                raise NoiseThroughBoundError(
                    f"{term_name(self.probe, self.number, k)} would push {names[k]} "
                    f"through its bound {box.origin[k]:g}, where it does not vanish. If it "
                    f"counts individuals that pass between {others} and {names[k]}, write the "
                    f"model as jaxlte.Reactions, in whole numbers.{product}",
                    k,
                )
        first, second = names[moved[0]], names[moved[1]]
        self.refuse(
            next((k for k in moved if kinds[k] not in _GAUSSIAN), moved[0]),
            f"has no exact law, as this noise moves {listed([names[k] for k in moved])} together. "
            f"That needs a transfer, with -c and +c times {first}*{second} or its root; terms that "
            "are linear or additive in each; or unbounded species that follow another in "
            "proportion. Otherwise give each species a noise of its own, or count individuals "
            "with jaxlte.Reactions.",
        )

    def refuse(self, k: int, reason: str) -> NoReturn:
        raise ValueError(f"{term_name(self.probe, self.number, k)} {reason}")


def has_lost_form(found: NoiseSamples, box: Box, values: Callable[[States], Numeric]) -> Numeric:
    """Whether a noise with other numbers, which may be traced, has lost its form.

    `values` gives its coefficients at the first of the sites.
    """
    form, u = found.form, np.repeat(found.u[:1], 3, axis=0)
    moved, scales = list(form.moved), np.maximum(box.distance(u[0]), 1e-2 * abs(box.origin))
    widths = np.where(box.ends == 2, box.extent / 3, scales)
    shares = np.random.default_rng(0).uniform(0.3, 1.4, u.shape)
    u[:, moved] = (box.origin + box.inward * widths * shares)[:, moved]
    g = values(u)
    xp, ratios = namespace(g), []
    if form.style == "transfer":
        a, b = form.leads
        power = 0.5 if form.kinds[0] is NoiseKind.WRIGHT_FISHER else 1
        product = (box.distance(u)[:, a] * box.distance(u)[:, b]) ** power
        ratios = [g[:, b] / g[:, a]] + [g[:, a] / product] * form.is_mass_action
    else:
        pairs = zip(form.leads, form.kinds, strict=True)
        ratios = [g[:, k] / shape_of(kind, u[:, k], box.bounds[k]) for k, kind in pairs if kind]
    ratios += [g[:, k] / g[:, form.leads[0]] for k in form.followers]
    if not ratios:
        return np.False_
    stacked = xp.stack(ratios)
    return (xp.ptp(stacked, axis=1) > 1e-3 * abs(stacked).max(axis=1)).any()
