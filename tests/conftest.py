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
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_unconfigure():
    if _owned_cache:
        shutil.rmtree(_owned_cache, ignore_errors=True)


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.default_backend()}"


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with enable_x64(True):
        yield


@pytest.fixture
def unoptimised(monkeypatch):
    """For tests whose time is mostly compilation, and for the processes that they start.

    A test of what the optimiser does to a law, a bound or a rounding must not use it.
    """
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
