"""Maps that are finer than the grid, and the fences in them."""

import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse import csgraph, linalg

import jaxlte as lte
from jaxlte._domains.domain import Domain
from jaxlte._resolution.fine_maps import _pieces

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

HEAT = lte.CustomModel("0", "u", (0, np.inf), 0.0)
INVASION = lte.CustomModel("u(1 - u)", "u(1 - u)", (0, 1), 0.3)
QUIET = pytest.mark.filterwarnings("ignore::jaxlte.ResolutionWarning")


def fence(rows=slice(103, 106), value=0.0):
    ground = np.ones((201, 41))
    ground[rows] = value
    return ground


def domain(n, length=(20, 4), boundary=None, u0=0.0, **named):
    return Domain(lte.Problem(HEAT, u0, boundary or lte.Neumann(), length, **named), n)


def prepared(problem, key, **options):
    return jax.eval_shape(lambda key: lte.simulate(problem, key=key, samples=1, **options).us, key)


@pytest.mark.parametrize("role", ["mask", "diffusivity"])
@pytest.mark.parametrize("scheme", ["lte", "matched"])
def test_an_invasion_stops_at_a_thin_fence(role, scheme, key):
    seeded = lte.Gridded(fence(slice(103, None)))
    problem = lte.Problem(INVASION, seeded, lte.Neumann(), (20, 4), **{role: fence()})
    for n in (20, 4), (19, 4):
        sol = lte.simulate(problem, n=n, t1=20, samples=2, scheme=scheme, key=key)
        assert np.nanmin(sol.us[:, -1, sol.xs < 10.2]) > 0.9
        assert not np.nan_to_num(sol.us[:, -1, sol.xs > 10.5]).any()


@pytest.mark.parametrize("role", ["mask", "diffusivity"])
@pytest.mark.parametrize("n", [(2, 2), (20, 4), (20, 77), (199, 5), (200, 40), (333, 4), (431, 93)])
def test_a_fence_one_cell_thick_holds_on_any_grid(role, n):
    slanted = np.ones((201, 41))
    slanted[90 + np.arange(41), np.arange(41)] = 0
    for ground in fence(103), slanted:
        pieces = _pieces(domain(n, **{role: ground}).space)
        assert not set(pieces[0]) & set(pieces[-1])
    if min(n) > 2:
        pieces = _pieces(domain(n, **{role: fence((103, slice(20)))}).space)
        assert pieces[0, 0] == pieces[-1, 0]


@settings(max_examples=600, deadline=None, derandomize=True)
@given(
    shape=st.lists(st.integers(2, 14), min_size=1, max_size=3),
    n=st.lists(st.integers(2, 17), min_size=3, max_size=3),
    role=st.sampled_from(["mask", "diffusivity"]),
    placement=st.sampled_from(["points", "cells"]),
    seed=st.integers(0, 99),
)
def test_links_join_only_what_the_map_joins(shape, n, role, placement, seed):
    ground = np.random.default_rng(seed).random(shape) > 0.4
    given = {role: lte.Gridded(ground, placement=placement)}
    own = domain(n[: len(shape)], (1,) * len(shape), **given)
    labels = lte.Gridded(ndimage.label(ground)[0], placement=placement).nearest(own.sites.shares)
    pairs = np.unique([_pieces(own.space)[labels > 0], labels[labels > 0]], axis=1)
    assert len(set(pairs[0])) == pairs.shape[1]


@pytest.mark.parametrize("role", ["mask", "diffusivity"])
@pytest.mark.parametrize("placement", ["points", "cells", "nodes"])
@pytest.mark.parametrize("n", [7, 40, 131])
def test_fences_on_a_ring(role, placement, n):
    def count(*zeros):
        ground = np.ones(40)
        ground[list(zeros)] = 0
        own = domain(n, 1, lte.Periodic(), **{role: lte.Gridded(ground, placement=placement)})
        return (np.bincount(_pieces(own.space)) > 1).sum()

    assert [count(20), count(39), count(0), count(20, 39), count(0, 20)] == [1, 1, 1, 2, 2]


@QUIET
@pytest.mark.parametrize("n", [5, 20, 33])
def test_resistances_add_up(n, key):
    ground = np.ones(400)
    ground[207:210] = 0.01
    layers = lte.Gridded(ground, placement="cells")
    problem = lte.Problem(HEAT, 0.0, lte.Dirichlet(1, 0), 20, layers)
    sol = lte.simulate(problem, n=n, t1=4000, dt=20, samples=1, key=key)
    passed = np.interp(sol.xs, np.linspace(0, 20, 401), np.append(0, np.cumsum(1 / ground)))
    np.testing.assert_allclose(sol.us[0, -1], 1 - passed / passed[-1], atol=2e-4)


@pytest.mark.parametrize("n", [(8, 4), (24, 12), (36, 4), (40, 4), (40, 20)])
@pytest.mark.parametrize("road", [20, 21, slice(19, 22)])
def test_a_straight_road_resists_as_on_a_line(n, road):
    ground = np.ones((40, 20))
    ground[road] = 0.01
    links = domain(
        n, (20, 10), diffusivity=lte.Gridded(ground, placement="cells")
    ).space.barriers.links
    np.testing.assert_allclose((1 / links[0][:-1]).mean(axis=0), (1 / ground).mean())


def test_layers_conduct_side_by_side_and_a_slanted_one_resists():
    layers = lte.Gridded(np.tile([1, 0.01], (200, 20)), placement="cells")
    along, across = domain((20, 4), diffusivity=layers).space.barriers.links
    np.testing.assert_allclose(along[:-1, 1:-1], 0.505)
    np.testing.assert_allclose(across[:, :-1], 2 / 101)
    x, y = np.indices((201, 41))
    weak = np.where(abs(x - y - 83) < 2, 1e-8, 1.0)
    own = domain((20, 4), diffusivity=weak)
    is_left = (x - y < 83)[::10, ::10]
    for axis, link in enumerate(own.space.barriers.links):
        crosses = np.diff(is_left, axis=axis, append=is_left.take([-1], axis))
        assert link[crosses].max() < 1e-6


@settings(max_examples=60, deadline=None, derandomize=True)
@given(n=st.integers(2, 60), first=st.integers(1, 395), wraps=st.booleans(), cells=st.booleans())
def test_a_fine_patch_keeps_its_mass(n, first, wraps, cells):
    values = np.zeros(401 - cells)
    values[first : first + 4] = 1
    u0 = lte.Gridded(values, placement="cells" if cells else "points")
    own = domain(n, 20, lte.Periodic() if wraps else None, u0)
    assert (own.space.cells * own.initial_field()).sum() == pytest.approx(0.2)


@pytest.mark.parametrize("role", ["mask", "diffusivity"])
@pytest.mark.parametrize("n", [7, 20, 33, 99, 170])
@pytest.mark.parametrize("line", [60, 99])
def test_no_seed_is_carried_over_a_slanted_fence(role, n, line):
    sums = np.indices((100, 100)).sum(axis=0)
    own = domain(n, (1, 1), u0=lte.Gridded(sums < line), **{role: sums != line})
    pieces, u0 = _pieces(own.space), own.initial_field()
    assert u0[pieces == pieces[0, 0]].any() and not u0[pieces == pieces[-1, -1]].any()


@pytest.mark.parametrize("n", [8, 10, 13, 20, 60, 120])
def test_a_weak_slanted_fence_resists_on_any_grid(n):
    i, j = np.indices((120, 120))
    ground = lte.Gridded(np.where(i == 40 + j // 3, 1e-3, 1), placement="cells")
    along, across = domain(n, (1, 1), diffusivity=ground).space.barriers.links
    nodes = np.arange((n + 1) ** 2).reshape(n + 1, -1)
    edges = np.r_[0.5, np.ones(n - 1), 0.5]
    weights = np.append(along[:-1] * edges, across[:, :-1] * edges[:, None])
    pairs = np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])
    graph = sparse.coo_array((weights, pairs), (nodes.size,) * 2)
    matrix, u = csgraph.laplacian(graph + graph.T).tocsr(), 1.0 * (nodes.ravel() <= n)
    free = nodes[1:-1].ravel()
    u[free] = linalg.spsolve(matrix[free][:, free], -(matrix @ u)[free])
    # With the map's own cells as finite volumes, the flux is 0.15.
    assert (matrix @ u)[: n + 1].sum() == pytest.approx(0.15, rel=0.4)


def test_a_study_takes_a_map_for_u0(key):
    problem = lte.Problem(lte.SIS(), lte.Gridded([0.2, 0.8, 0.3]), lte.Neumann())
    options = {"levels": [2], "reference": 4, "t1": 0.25, "samples": 8, "key": key}
    assert lte.weak_convergence(problem, **options).rows


def test_a_mean_leaves_out_what_is_missing_or_outside():
    x = np.linspace(0, 20, 201)[:, None] + np.zeros(41)
    for outside in np.nan, -9999:
        own = domain((20, 4), u0=lte.Gridded(np.where(x < 10.25, 2, outside)), mask="x < 10.25")
        np.testing.assert_allclose(own.initial_field()[:11], 2)
    ramp = domain((7, 3), u0=lte.Gridded(x)).initial_field()
    np.testing.assert_allclose(ramp[1:-1, 0], np.arange(1, 7) * 20 / 7)
    with pytest.raises(ValueError, match="-1 between the nodes"):
        _ = domain((20, 4), diffusivity=fence(103, -1)).space.diffusivity


@pytest.mark.parametrize("n", [3, 12, 50])
def test_classes_are_not_blended(n):
    cover = np.random.default_rng(0).choice([11, 42, 82], (30, 6))
    assert set(domain(n, u0=lte.Gridded(cover, classes=True)).initial_field().flat) <= {11, 42, 82}


def test_traced_maps_are_placed_alike():
    values = np.random.default_rng(0).uniform(0.1, 1, (31, 5))
    values[14] = 0

    def placed(values):
        gridded = lte.Gridded(values)
        own = domain((6, 9), u0=gridded, diffusivity=gridded)
        return own.initial_field(), *own.space.barriers.links

    for traced, plain in zip(jax.jit(placed)(values), placed(values), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-5)
    assert np.isfinite(jax.jit(jax.grad(lambda v: sum(x.sum() for x in placed(v))))(values)).all()


def test_one_value_for_each_node_of_a_ring(key):
    values = np.arange(8) / 10

    def start(**named):
        problem = lte.Problem(HEAT, lte.Gridded(values, **named), lte.Periodic())
        return lte.discretize(problem, n=8).u0

    with pytest.warns(UserWarning, match="both ends included.*placement='nodes'"):
        np.testing.assert_allclose(start(), values * 7 / 8, rtol=1e-6)
    np.testing.assert_allclose(start(placement="points"), values * 7 / 8, rtol=1e-6)
    np.testing.assert_allclose(start(placement="nodes"), values, rtol=1e-6)
    finer = domain(16, 1, lte.Periodic(), lte.Gridded(values, placement="nodes"))
    assert finer.initial_field()[-1] == pytest.approx(0.35)


def test_a_tensor_is_not_taken_for_a_map_in_silence():
    with pytest.warns(UserWarning, match="tensor.*taken as a map"):
        domain(4, diffusivity=[[1, 0], [0, 0.1]])
    domain(4, diffusivity=lte.Gridded([[1, 0], [0, 0.1]]))
    with pytest.raises(ValueError, match="tensor"):
        domain(4, (1, 1, 1), diffusivity=np.eye(3))


def test_a_stretched_map(key):
    with pytest.warns(UserWarning, match=r"mask is 0.204 times as wide.*\[x, y\]"):
        prepared(lte.Problem(HEAT, 0, lte.Neumann(), (20, 4), mask=fence().T), key, n=(20, 4))


def test_maps_of_different_areas(key):
    def area(scale):
        axes = {"x": 100 + scale * np.arange(5.0), "y": 50 + scale * np.arange(5.0)}
        return xarray.DataArray(np.eye(5) + 1, axes)

    def prepare(length, **maps):
        prepared(
            lte.Problem(HEAT, area(1), lte.Neumann(), (length,) * 2, **maps), key, n=4, t1=0.01
        )

    prepare(4, diffusivity=area(1.05))
    with pytest.warns(UserWarning, match=r"diffusivity covers \[100, 140\].*u0 covers"):
        prepare(4, diffusivity=area(10))
    with pytest.warns(UserWarning, match=r"u0 covers \[100, 104\].*whole box"):
        prepare(200)


def winding():
    ground = fence(slice(102, 109))
    ground[102:105, 13], ground[104, 13:17], ground[104:109, 17] = 1, 1, 1
    return {"mask": ground}


ROUGH = lte.Gridded(np.random.default_rng(0).choice([0.05, 1], (201, 41)))


@pytest.mark.parametrize(
    ("model", "u0", "named", "cause"),
    [
        (HEAT, 0, winding(), "passage that is too narrow"),
        (HEAT, 0, {"mask": "(abs(x - y/9 - 10.3) > 0.1)(x < 18)"}, "fence that passes between"),
        (HEAT, lte.Gridded(1 - fence(101)), {"mask": fence()}, "u0 lies in cells that a fence"),
        (HEAT, lte.Gridded(1 - fence(97)), {"mask": fence(100)}, "u0 lies in cells"),
        (HEAT, lte.Gridded(1 - fence(97)), {"diffusivity": fence(100)}, "u0 lies in cells"),
        (HEAT, 0, {"diffusivity": fence(100, 1e-3)[::20, ::20]}, "blurs it away"),
        (lte.CustomModel("u - u^2/K", "u", (0, np.inf), 0, {"K": ROUGH}), 0.3, {}, "not linear"),
        (lte.CustomModel("K u - u^2", "u", (0, np.inf), 0, {"K": ROUGH}), 0.3, {}, None),
        (HEAT, 0, {"mask": "(x - 10.2)^2 + (y - 2.1)^2 > 2"}, None),
        (HEAT, 0, {"mask": fence((slice(103, 106), slice(1, None)))}, None),
    ],
)
def test_what_a_grid_cannot_keep(model, u0, named, cause, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepared(lte.Problem(model, u0, lte.Neumann(), (20, 4), **named), key, n=(20, 4), t1=5)
    assert any(cause in str(w.message) for w in caught) if cause else not caught


@QUIET
def test_what_was_stored_with_maps_read_at_the_nodes_goes_on_so(tmp_path):
    data = Path(__file__).parents[1] / "data" / "format-2"
    stored = lte.load(data / "solution-of-fine-maps.nc")
    again = lte.repeat(stored, out=tmp_path / "again.nc")
    np.testing.assert_allclose(again.us, stored.us, rtol=1e-5)
    np.testing.assert_allclose(lte.repeat(lte.load(tmp_path / "again.nc")).us, stored.us, rtol=1e-5)

    ground, rate = np.arange(41) != 21, lte.Gridded(np.arange(41) % 3 / 10)
    model = lte.CustomModel("r u(1 - u)", "u(1 - u)", (0, 1), 0.0, {"r": rate})
    problem = lte.Problem(model, lte.Gridded(np.arange(41) % 4 / 4), lte.Neumann(), 4, ground)
    options = {"n": 4, "t1": 1, "dt": 0.25, "samples": 2, "key": jax.random.key(0)}
    folder = shutil.copytree(data / "run-of-fine-maps", tmp_path / "run")
    shutil.rmtree(folder / "checkpoints")
    resumed = lte.simulate(problem, **options, checkpoint=folder)
    np.testing.assert_allclose(resumed.us, stored.us, rtol=1e-5)
    assert abs(lte.simulate(problem, **options).us - stored.us).max() > 0.05
