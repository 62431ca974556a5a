"""A model with its domain, boundary conditions and initial field."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ScalarLike

from .._coefficients.by_node import NodeNames, in_node_order, is_by_node, on_nodes
from .._coefficients.sites import folded
from .._coefficients.varying import (
    Given,
    Params,
    Varying,
    as_unshadowed,
    coordinates_used,
    is_number,
)
from .._core import checks
from .._core.bounds import Bounds, is_finite, middle
from .._core.tracing import Numeric, known, surely
from .._expression.user_functions import as_pytree
from .._formulas.formula import Formula
from .._maps.grid import COORDINATES, Axis, Grid
from .._maps.gridded import Gridded, changed, is_map, maps_in
from .._maps.labels import uneven_places
from .._maps.orientation import is_labelled
from .._maps.speed_units import check_speed_units
from .._models.coupled import Coupled, OneSpecies
from .._models.custom import CustomModel
from .._models.models import Model, check_model, equation_of, named_params, noise_count, species_of
from .._models.noise_kinds import NoiseKind
from .._models.reactions import Reactions
from .._models.species import Names, by_name, for_each, is_for_each, listed, naming
from .._models.stand_ins import StandIns
from .boundaries import Boundary, Condition, Dirichlet, Face, checked_boundary, faces_of
from .correlation import Correlation, checked_correlation
from .event import Event, checked_events
from .movement import (
    INFLOW_RULE,
    ByAxis,
    Transport,
    along_axes,
    as_map,
    checked_diffusivity,
    checked_transport,
    checked_velocity,
    inflow_range,
    is_density,
)
from .network import Network

Intervals = int | Sequence[int]

LATTICE = (
    "white noise in two or three dimensions or on a species that does not diffuse, and whole "
    "numbers, give a lattice model, which has no limit as the grid is refined."
)


class Problem(eqx.Module):
    """du = (div(diffusivity grad u) + f(u)) dt + noise g(u) dW in a box, or on a network.

    Args:
        u0: a number, a formula, a function of the coordinates in order, `Gridded` data, an array
            of values at the nodes, or such an array for each path.
        boundary: one condition, a pair in one dimension, or a dict by axis ("x") or face ("x-",
            "x+"). The default is Dirichlet at the middle of the model's bounds. Dirichlet values
            replace those of `u0`.
        length: a number, or one for each of up to three axes.
        diffusivity: a number, or a formula, function or map of the coordinates; or `ByAxis`.
        mask: such a coefficient, which is true inside. Nothing flows through its walls.
        correlation: None for white noise. Else E[dW(x) dW(y)] = c(r) dt, where c is a `Matern`,
            or a formula or function in `r` with c(0) = 1.
        calculus: "ito", or with a `correlation` also "stratonovich".
        velocity: a coefficient on a line, and else a tuple with one for each axis. It may depend
            on the time too.
        transport: "density" adds -div(velocity u), which keeps the mass, and "share" adds
            -velocity · grad u, which keeps any bounds. None is "density" on [0, ∞), else "share".
        network: takes the place of the box. Its rates are multiplied by `diffusivity`, and u0 and
            coefficients may be arrays or dicts with a value for each node.
        events: sudden changes. Those at one time happen in this order.

    Each of these formulas may also read the keys of the model's `params`.

    For a `Coupled` model, `u0`, `boundary`, `diffusivity` and `velocity` are one value for all
    species or a dict by name. `u0` may also be an array with the species first, a diffusivity may
    be 0, and `correlation` may be a list with an entry for each noise.
    """

    model: Model
    u0: Any
    boundary: Any
    length: Numeric
    diffusivity: Varying
    mask: Varying | None
    correlation: Any
    calculus: str = eqx.field(static=True)
    velocity: Any
    transport: Transport = eqx.field(static=True)
    network: Network | None
    events: tuple[Event, ...] = ()

    def __init__(
        self,
        model: Model,
        u0: Given | Mapping[Any, Any],
        boundary: Condition | Sequence[Condition] | Mapping[str, Any] | None = None,
        length: ScalarLike | Sequence[float] = 1.0,
        diffusivity: Given | ByAxis | Mapping[Any, Any] = 1.0,
        *,
        mask: Given | None = None,
        correlation: Correlation | str | Sequence[Any] | Mapping[str, Any] | None = None,
        calculus: Literal["ito", "stratonovich"] = "ito",
        velocity: Any = None,
        transport: Transport = None,
        network: Network | None = None,
        events: Sequence[Event] | Event | None = None,
    ) -> None:
        check_model(model)
        self.length, self.transport = checked_length(length), checked_transport(transport)
        ndim = np.size(self.length)
        if network is not None:
            others = {"boundary": boundary, "mask": mask, "correlation": correlation}
            _check_network(network, self.length, others | {"velocity": velocity})
        self.network = network
        self.model = model = on_nodes(model, nodes := node_names(self))
        if isinstance(model, Reactions) and network is None and boundary is None:
            raise ValueError(
                "say where the reactions happen: network=Network.single() is one place, and a box "
                "needs a boundary, such as Neumann()."
            )
        params, self.events = named_params(model), checked_events(events, model)
        if isinstance(model, Reactions) and correlation is not None:
            raise ValueError("individuals react independently, so Reactions take no correlation.")
        space: Any = _OnNetwork(nodes, params) if nodes else _InBox(ndim, mask is not None, params)
        if isinstance(model, Coupled):
            parts = _by_species(model, space, boundary, diffusivity, velocity, u0)
            self.boundary, self.diffusivity, self.velocity, self.u0 = parts
        else:
            self.boundary = space.boundary(boundary, model.bounds)
            self.diffusivity = space.diffusivity(diffusivity, must_move=velocity is None)
            self.velocity = space.velocity(velocity)
            self.u0 = space.start(u0, model.bounds, self.boundary)
        if mask is not None:
            mask = as_unshadowed("mask", as_map(mask), COORDINATES[:ndim], params)
        self.mask = mask
        self.correlation = _checked_correlations(correlation, model)
        self.calculus = _checked_calculus(calculus, correlations_of(self))
        if correlation is not None and isinstance(model, CustomModel):
            check_correlatable(StandIns(equation_of(model)).classical_kind)
        if velocity is not None:
            _check_carried(self)


def _check_carried(problem: Problem) -> None:
    for gridded in maps_in(problem.velocity):
        if gridded.units and known(problem.length) is not None:
            length = float(np.ravel(problem.length)[0])
            check_speed_units("velocity", gridded.units, gridded.time_units, length)
    for single in species_problems(problem) if problem.transport is None else ():
        is_fed = any(face.inflow is not None for face in faces_in(single))
        if is_fed and single.velocity is not None and not is_density(None, single.model.bounds):
            warnings.warn(
                f"with the bounds {single.model.bounds} the current moves u as a share, which does "
                "not keep what an inflow brings. Pass transport='density' for an amount, or "
                "transport='share' to confirm this.",
                stacklevel=4,
            )
            return


_NOT_ON_A_NETWORK = {
    "boundary": "it has no walls. For a loss or a source at some nodes, add a term to the drift",
    "mask": "leave those nodes out instead",
    "correlation": "its nodes have no distances",
    "velocity": "one-way edges take that part",
}


def _check_network(network: Any, length: Numeric, others: dict[str, Any]) -> None:
    if not isinstance(network, Network):
        raise ValueError(
            f"network must be Network(rates) or Network.from_edges(edges), got {network!r:.80}."
        )
    for name, value in others.items():
        if value is not None:
            raise ValueError(f"{name} has no meaning on a network: {_NOT_ON_A_NETWORK[name]}.")
    if not surely(length == 1) or length.size > 1:
        raise ValueError("length has no meaning on a network; give its nodes sizes instead.")


class _InBox(NamedTuple):
    """The checks of what a problem in a box is given for one species."""

    ndim: int
    is_masked: bool
    params: Params

    def boundary(self, given: Any, bounds: Bounds) -> Boundary:
        given = default_boundary(bounds) if given is None else given
        boundary = checked_boundary(given, self.ndim, self.params)
        for face in faces_of(boundary, self.ndim):
            _check_wall(face, self.ndim, bounds)
        return boundary

    def diffusivity(self, given: Any, must_move: bool = False) -> Any:
        return checked_diffusivity(given, self.ndim, self.params, must_move)

    def velocity(self, given: Any) -> ByAxis | None:
        return checked_velocity(given, self.ndim, self.params)

    def start(self, u0: Any, bounds: Bounds, boundary: Boundary) -> Any:
        u0 = u0 if uneven_places(u0) is None else Gridded(u0)
        is_a_map = is_map(u0) or (is_labelled(u0) and getattr(u0, "ndim", 0) == self.ndim > 1)
        if is_a_map or isinstance(u0, str | Formula):
            return as_unshadowed("u0", u0, COORDINATES[: self.ndim], self.params)
        if callable(u0):
            return as_pytree(u0, *np.zeros((self.ndim, *[3] * self.ndim)))
        return _checked_start(u0, self.ndim, bounds, faces_of(boundary, self.ndim), self.is_masked)


class _OnNetwork(NamedTuple):
    """The same on a network, which has no walls and no current."""

    nodes: NodeNames
    params: Params
    ndim: int = 1

    def boundary(self, given: None, bounds: Bounds) -> None:
        return None

    def diffusivity(self, given: Any, must_move: bool = False) -> Any:
        if is_by_node(given):
            return Gridded(in_node_order("diffusivity", given, self.nodes))
        if isinstance(given, ByAxis):
            raise ValueError("ByAxis has no meaning on a network, which has no axes.")
        return checked_diffusivity(on_nodes(given, self.nodes), 1, self.params, must_move=False)

    def velocity(self, given: None) -> None:
        return None

    def start(self, u0: Any, bounds: Bounds, boundary: None) -> Any:
        if isinstance(u0, str | Formula):
            u0 = as_unshadowed("u0", u0, ("x",), self.params)
        if callable(u0):
            if not isinstance(u0, Formula) or coordinates_used(u0, self.params):
                raise ValueError(
                    "a network has no coordinates; give u0 as a number, an array or a dict by node."
                )
            if u0.used:
                return u0
            with jax.ensure_compile_time_eval():
                u0 = u0.of({})
        elif is_map(u0) or is_by_node(u0) or (is_labelled(u0) and u0.ndim):
            u0 = in_node_order(
                "u0", on_nodes(u0, self.nodes).values if is_map(u0) else u0, self.nodes
            )
        return _checked_start(u0, 1, bounds)


def _check_wall(face: Face, ndim: int, bounds: Bounds) -> None:
    if face.value is not None and is_number(face.value):
        checks.within(value_name(face, ndim), face.value, bounds)
    inflow = face.inflow if face.inflow is not None and is_number(face.inflow) else np.zeros(())
    if surely(~checks.is_within(inflow, inflow_range(bounds))):
        raise ValueError(f"the inflow at {face.name} is {inflow:g}; {INFLOW_RULE}.")


def _checked_start(
    u0: Any, ndim: int, bounds: Bounds, faces: Sequence[Face] = (), is_masked: bool = False
) -> Numeric:
    values = checks.real_array("u0", u0)
    if values.ndim not in (0, ndim, ndim + 1) or values.size == 0:
        nodes = ", ".join(["nodes"] * ndim)
        raise ValueError(
            f"u0 has shape {values.shape}; give a number, ({nodes}{',' * (ndim == 1)}) or "
            f"(samples, {nodes}), and give length one number for each axis."
        )
    if known(values) is not None and not (values.ndim and is_masked):
        free = values.copy()
        for face in faces if values.ndim else ():
            if face.kind == "dirichlet":
                replaced = np.moveaxis(free, face.axis - ndim, 0)[face.end, ...]
                replaced[np.isfinite(replaced)] = middle(bounds)
        checks.within("u0", free, bounds)
    return values


def _by_species(
    model: Coupled,
    space: _InBox | _OnNetwork,
    boundary: Any,
    diffusivity: Any,
    velocity: Any,
    u0: Any,
) -> tuple[Any, Any, Any, Any]:
    """Each is checked for every species, and kept as one value for all if it was given so."""
    names, ndim = model.species, space.ndim

    def each(what: str, given: Any, check: Callable[..., Any], *context: list[Any]) -> Any:
        values = for_each(what, given, names)
        done: dict[Any, Any] = {}
        for name, value, *of_species in zip(names, values, *context, strict=True):
            key = id(value), *(x if isinstance(x, tuple) else id(x) for x in of_species)
            with naming(name):
                done[name] = done[key] = done[key] if key in done else check(value, *of_species)
        is_default = given is None and bool(context) and len(set(context[0])) > 1
        is_one = not (is_for_each(given, names) or (is_default and isinstance(space, _InBox)))
        return done[names[0]] if is_one else {name: done[name] for name in names}

    limits = list(model.limits)
    boundary = each("boundary", boundary, space.boundary, limits)
    walls = for_each("boundary", boundary, names)
    rings = {tuple(face.kind == "periodic" for face in faces_of(x, ndim)) for x in walls if x}
    if len(rings) > 1:
        raise ValueError("an axis is periodic for some species only; make it so for all or none.")
    spreads = by_name(diffusivity, names)
    if ndim > 1 and len(names) == ndim and spreads is not diffusivity:
        raise ValueError(
            f"diffusivity is {ndim} values, which could be by species or by axis. Give a dict by "
            "name, or ByAxis(...)."
        )
    return (
        boundary,
        each("diffusivity", spreads, space.diffusivity),
        each("velocity", velocity, space.velocity),
        each("u0", split_start(u0, names, ndim), space.start, limits, walls),
    )


def split_start(u0: Any, names: Names, ndim: int) -> Any:
    """An array with the species first, or after the paths, as a dict by name."""
    if is_labelled(u0) and "species" in u0.dims:
        labelled = u0 if "species" in u0.coords else u0.assign_coords(species=list(names))
        return {
            str(name): labelled.sel(species=name, drop=True) for name in labelled["species"].values
        }
    u0 = by_name(u0, names)
    if isinstance(u0, Mapping | Gridded | str) or callable(u0) or is_labelled(u0):
        return u0
    values, count = checks.real_array("u0", u0), len(names)
    axis = {1: 0, ndim + 1: 0, ndim + 2: 1}.get(values.ndim)
    if axis is not None and values.shape[axis] == count:
        return {name: values[(slice(None),) * axis + (k,)] for k, name in enumerate(names)}
    if values.ndim not in (0, ndim):
        nodes = ", ".join(["nodes"] * ndim)
        raise ValueError(
            f"u0 has shape {values.shape}, but there are {count} species; give a dict by name, "
            f"({count},), ({count}, {nodes}) or (samples, {count}, {nodes})."
        )
    return values


def _checked_correlations(given: Any, model: Model) -> Any:
    """One for all noises, or a tuple with one for each."""
    params = named_params(model)
    if not isinstance(model, Coupled) or not isinstance(given, Mapping | list | tuple):
        return checked_correlation(given, params)
    names = model.noise_names
    if isinstance(given, Mapping) and given.keys() <= set(names):
        given = [given.get(name) for name in names]
    if isinstance(given, Mapping) or len(given) != len(names):
        raise ValueError(
            f"correlation must be one for all noises, a list of {len(names)} with None for white "
            f"noise, or a dict by the noises' names, which are {listed(names) or 'none'}."
        )
    checked = tuple(checked_correlation(x, params) for x in given)
    return checked if any(x is not None for x in checked) else None


def correlations_of(problem: Problem) -> tuple[Correlation | None, ...]:
    """That of each noise."""
    given, count = problem.correlation, noise_count(problem.model)
    return given if isinstance(given, tuple) else (given,) * count


def species_problems(problem: Problem) -> list[Problem]:
    """The start and the transport of each species, as a problem of its own."""
    if not isinstance(model := problem.model, Coupled):
        return [problem]
    given = {name: getattr(problem, name) for name in ("u0", "boundary", "diffusivity", "velocity")}
    given["u0"] = split_start(problem.u0, model.species, np.size(problem.length))
    given = {name: for_each(name, x, model.species) for name, x in given.items()}
    models = {bounds: OneSpecies(model.noise, model.params, bounds) for bounds in set(model.limits)}
    return [
        changed(problem, model=models[bounds], **{name: x[k] for name, x in given.items()})
        for k, bounds in enumerate(model.limits)
    ]


def faces_in(problem: Problem) -> list[Face]:
    """For several species, those of the first."""
    if problem.network is not None:
        return []
    boundary = for_each("boundary", problem.boundary, species_of(problem.model) or ("u",))[0]
    return faces_of(boundary, np.size(problem.length))


def folded_faces(problem: Problem) -> list[Face]:
    """With a number for each formula in single numbers of `params`, checked as one."""
    params, ndim, faces = named_params(problem.model), np.size(problem.length), []
    for face in faces_in(problem):
        value = folded(value_name(face, ndim), face.value, params)
        inflow = folded(f"the inflow at {face.name}", face.inflow, params)
        faces.append(face._replace(value=value, inflow=inflow))
        if value is not face.value or inflow is not face.inflow:
            _check_wall(faces[-1], ndim, problem.model.bounds)
    return faces


def is_noisy(problem: Problem) -> bool:
    if isinstance(problem.model, Reactions) or any(callable(x.change) for x in problem.events):
        return True
    is_on = not is_number(problem.model.noise) or not surely(problem.model.noise == 0)
    return is_on and bool(correlations_of(problem))


def has_white_noise(problem: Problem) -> bool:
    return is_noisy(problem) and any(x is None for x in correlations_of(problem))


def is_lattice(problem: Problem) -> bool:
    """Whether the grid is a part of the model, because the field has no limit on finer ones.

    That is so for white noise on more than one axis, or on a species that does not move, and for
    whole numbers.
    """
    if problem.network is not None or isinstance(problem.model, Reactions):
        return True
    white = [k for k, correlation in enumerate(correlations_of(problem)) if correlation is None]
    if not has_white_noise(problem):
        return False
    if np.size(problem.length) > 1:
        return True
    fields, problems = equation_of(problem.model).fields, species_problems(problem)
    moved = {k for index in white for k in fields[1 + index].listed}
    return any(_is_zero(problems[k].diffusivity, named_params(problem.model)) for k in moved)


def has_mean_start(problem: Problem) -> bool:
    """Whether a u0 that jumps is averaged over the cells. Individuals are spread so on any grid."""
    is_counted = isinstance(problem.model, Reactions) and problem.network is None
    return is_counted or not is_lattice(problem)


def _is_zero(diffusivity: Any, params: Params) -> bool:
    value = folded("diffusivity", along_axes(diffusivity, 1)[0], params)
    return is_number(value) and surely(value == 0)


def start_axes(problem: Problem) -> int:
    """Those of a u0 that is given at the nodes. One that suits any grid has none."""
    starts = (single.u0 for single in species_problems(problem))
    return max(0 if callable(u0) or isinstance(u0, Gridded) else np.ndim(u0) for u0 in starts)


def check_correlatable(kind: NoiseKind | None, name: str = "") -> None:
    if kind is not None and kind.reaches_bounds:
        remedy = (
            f"Give correlation a dict by noise that leaves out {name}"
            if name
            else "Drop correlation"
        )
        raise ValueError(
            f"{kind} noise cannot be correlated: it counts independent births and deaths, and its "
            f"g is not Lipschitz. {remedy}, or use another g."
        )


def value_name(face: Face, ndim: int) -> str:
    side = face.name if ndim > 1 else "right" if face.end else "left"
    return f"the {side} {face.kind.title()} boundary value"


def checked_length(length: Any) -> Numeric:
    lengths = checks.real_array("length", length)
    if lengths.ndim > 1 or not 1 <= lengths.size <= 3:
        raise ValueError(f"length must be one, two or three numbers, got shape {lengths.shape}.")
    for one in lengths.reshape(-1):
        checks.number("length", one, minimum=0, strict=True)
    return lengths.reshape(()) if lengths.size == 1 else lengths


def default_boundary(bounds: Bounds) -> Dirichlet:
    if not is_finite(bounds):
        raise ValueError(
            "boundary must be given when a bound is infinite, as there is no middle value; "
            "use Neumann(), Periodic() or Dirichlet(value)."
        )
    return Dirichlet(sum(bounds) / 2)


def _checked_calculus(calculus: str, correlations: Sequence[object]) -> str:
    if calculus not in ("ito", "stratonovich"):
        raise ValueError(f"calculus must be 'ito' or 'stratonovich', got {calculus!r}.")
    if calculus == "stratonovich" and any(correlation is None for correlation in correlations):
        raise ValueError(
            "calculus='stratonovich' needs a correlation: for white noise its correction to the "
            "drift grows without limit as the grid is refined. Give one, or use 'ito'."
        )
    return calculus


def checked_intervals(n: Intervals | None) -> int | tuple[int, ...]:
    if isinstance(n, list | tuple) or (isinstance(n, np.ndarray) and n.ndim == 1):
        return tuple(checks.count("n", count, minimum=2) for count in n)
    return checks.count("n", n, minimum=2)


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxlte.Problem(model, u0), got {problem!r:.80}.")


def node_names(problem: Problem) -> NodeNames | None:
    """Those of a network, whose nodes are given. A box has none until `n` lays a grid over it."""
    check_problem(problem)
    return None if problem.network is None else problem.network.names


def grid_of(problem: Problem, n: Intervals | None) -> Grid:
    """Of a problem in a box."""
    faces, n = faces_in(problem), checked_intervals(n)
    counts = (n,) * (len(faces) // 2) if isinstance(n, int) else n
    if 2 * len(counts) != len(faces):
        raise ValueError(
            f"n has {len(counts)} entries, but length has {len(faces) // 2}; "
            "give each one number for each axis."
        )
    ends = zip(counts, faces[::2], faces[1::2], strict=True)
    return Grid(tuple(Axis(count, lower.kind, upper.kind) for count, lower, upper in ends))


def field_shape(problem: Problem, n: Intervals | None) -> tuple[int, ...]:
    """That of one path at one time: the nodes, after an axis of species if there are several."""
    nodes = (len(names),) if (names := node_names(problem)) else grid_of(problem, n).shape
    species = species_of(problem.model)
    return nodes if species is None else (len(species), *nodes)
