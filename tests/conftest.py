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

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from jaxlte._core.tracing import enable_x64  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# Mostly compilation, or other processes. Everything else is the quick tier.
SLOW = (
    "test_examples",
    "test_models_in_use",
    "test_scripts",
    "test_together",
    "gradients/",
    "studies/test_calibration",
    "studies/test_resuming",
    "float64",
    "calibrate",
    "derivative",
    "gradient",
    "really_killed",
    "four_cpu",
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
    "a_curved_drift",
    "only_the_noise_sets",
    "when_they_turn_up",
    "nothing_can_warn",
    "test_coverage",
    "every_law_and_scheme",
    "a_table_is_fitted",
    "without_sampling",
    "error_is_honest",
    "out_of_reach",
    "it_is_useless",
    "edges_and_walls",
    "erratic_start",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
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
def unoptimised():
    """For tests on a few numbers, whose time is all compilation."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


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
