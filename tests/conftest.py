import gc
import importlib.metadata
import os
import shutil
import tempfile

# Set before JAX starts. Workers and subprocesses inherit them, and so share compilations.
_owned_cache = None
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _owned_cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxlte-")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["JAX_NUMPY_DTYPE_PROMOTION"] = "strict"
os.environ["MPLBACKEND"] = "agg"
# The workers fill the cores, and tracing makes many objects that live long.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 20, 50)

# What the tests compile themselves takes half the time with XLA's older code generator. The
# library's own programs ask for the newer one, unless a test is hurried.
if (
    importlib.metadata.version("jaxlib").startswith(("0.7.", "0.10."))
    and "XLA_FLAGS" not in os.environ
):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from jaxlte._core.tracing import enable_x64  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# Mostly compilation, or other processes. Everything else is the quick tier.
SLOW = (
    "test_own_scale",
    "reaction/test_flow",
    "resolution/test_default_step",
    "test_rounding",
    "tolerance/test_solve",
    "checkpoints/test_identity",
    "test_devices",
    "test_hosts",
    "check/",
    "test_bare_image",
    "test_gpu_programs",
    "test_fine_maps",
    "test_maps_in_time",
    "test_without_flock",
    "studies/test_boundary",
    "test_examples",
    "test_models_in_use",
    "test_scripts",
    "test_together",
    "studies/test_calibration",
    "studies/test_resuming",
    "float64",
    "calibrate",
    "derivative",
    "gradient",
    "really_killed",
    "py_pde",
    "memory_does_not",
    "coarse_grid",
    "sampler/",
    "no_node_reads",
    "walled_boxes",
    "extreme_settings",
    "test_errors_and_orders",
    "a_study",
    "moments_of_a_field",
    "short_steps_give",
    "midpoint_variance",
    "drawn_fields_along",
    "order_under_each_boundary",
    "ten_million",
    "does_not_drift",
    "jump_of_a_thousand",
    "one_brownian",
    "damped_wave",
    "other_noise_on_an_infinite",
    "without_drift_the_mean",
    "test_any_units",
    "only_the_noise_sets",
    "test_coverage",
    "every_law_and_scheme",
    "without_sampling",
    "error_is_honest",
    "it_is_useless",
    "correlated_transfer",
    "solve_bounds_the_error_of_each",
    "each_lane_draws",
    "lyapunov",
    "keep_the_species",
    "any_peclet",
    "keeps_its_current",
    "gives_an_island",
)


# Their time is mostly compilation, and none of them is about what the optimiser does to a law, a
# bound or a rounding. The tests of those are compiled as a user's run is.
HURRIED = (
    "calls/test_long_runs",
    "calls/test_simulate",
    "checkpoints/",
    "cli/",
    "every_law_and_scheme_keeps",
    "gradients/",
    "noise/test_correlation",
    "test_python_examples",
    "test_notebooks",
    "test_models_in_use",
    "test_without_flock",
    "test_four_cpu",
    "resolution/test_default_step",
    "resolution/test_warnings",
    "default_options_agree",
    "schemes/test_fine_maps",
    "schemes/test_landscapes",
    "schemes/test_maps_in_time",
    "studies/test_boundary",
    "studies/test_convergence",
    "edges_and_walls",
    "schemes/test_space",
    "test_a_rescaled_model",
    "a_changed_global",
    "passes_through_the_weights",
    "test_the_papers_experiments",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")
    parser.addoption(
        "--imitate-gpu", action="store_true", help="run a GPU's programs and arithmetic on the CPU"
    )


def pytest_configure(config):
    if config.getoption("--imitate-gpu"):
        from tests.support.imitated_gpu import imitate_gpu

        imitate_gpu()


def pytest_collection_modifyitems(config, items):
    for item in items:
        if any(word in item.nodeid for word in HURRIED) and "unoptimised" not in item.fixturenames:
            item.fixturenames.insert(0, "unoptimised")
    if config.getoption("--quick"):
        items[:] = [item for item in items if not any(word in item.nodeid for word in SLOW)]


def pytest_unconfigure():
    if _owned_cache:
        shutil.rmtree(_owned_cache, ignore_errors=True)


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.default_backend()}"


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with enable_x64(True):
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For tests whose time is mostly compilation, and for the processes that they start."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def untuned(unoptimised):
    """For those that hardly compute at all."""
    usual = jax.config.jax_optimization_level
    jax.config.update("jax_optimization_level", "O0")
    yield
    jax.config.update("jax_optimization_level", usual)


@pytest.fixture
def key():
    return jax.random.key(2026)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of loaded kernels would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """Grows by one for each program that is lowered, whether or not a cache then serves it."""
    seen = []
    is_active = True

    def listen(event, duration, **details):
        if is_active and event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    is_active = False
