import functools
import gc
import os
import time
import warnings
from pathlib import Path

import jax
import jaxlib.xla_client
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime import compiling, threads

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects that live on, and lowering would copy their tracebacks.
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jaxlib.xla_client._xla.set_tracebacks_enabled(False)
if jax.__version_info__ < (0, 11):  # one device needs no partitioner, and the older one costs less
    jax.config.update("jax_use_shardy_partitioner", False)
compiling._EQUATIONS_KEPT *= 3  # the tests come back to their shapes
# Each core has a worker of its own.
compiling._PARTS, compiling.core_count = (compiling._PARTS[0], 1), lambda: 1
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    # Held to it, XLA hands no work between threads. Batches still run side by side.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    threads.core_count = lambda: len(cores)
os.environ["JLINGAM_NO_CACHE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, whose idle threads would spin
# A worker's heap grows to gigabytes of small objects, and an eighth of its time was allocating.
MALLOC = {"hugetlb": 1, "tcache_count": 2000, "mxfast": 0, "top_pad": 1 << 26}
os.environ.setdefault(
    "GLIBC_TUNABLES", ":".join(f"glibc.malloc.{k}={v}" for k, v in MALLOC.items())
)

# The files of a family share their shapes of table, and so their programs.
FAMILIES = (
    "docs command shapes kinds_of_fit options series recordings escalation groups missing_cells "
    "experiments_fit experiments_with_loops screens predictions faults nonlinear_faults "
    "categories saved_samples saved_checkpoints columns equations contrasts other_tools "
    "released_graphs_of_other_data",
    "dag_estimators flawed_tables curves analysis report docstrings given bootstraps results "
    "feedback hidden_causes ranking "
    "read labels weights edge_tests influence fit_derivatives padding "
    "codes released_graphs_of_plain_tables",
)


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile every test as for a user")


def pytest_configure(config):
    """Most programs here run once, so compile them quickly. Workers and commands inherit this."""
    if config.getoption("optimized") or hasattr(config, "workerinput"):
        return
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    options = compiling.compiler_options(False)
    jax.config.update("jax_disable_most_optimizations", True)  # for this process, under -n0
    compiling._ALWAYS_LIGHT = True
    options["xla_disable_hlo_passes"] = compiling._HOISTING
    flags = [f"--{name}={str(value).lower()}" for name, value in options.items()]
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])


MEMORY_MAPS = Path("/proc/self/maps")
MOST_MAPS = 58_000  # Linux allows 65,530, and a process that compiles beyond that crashes


@functools.lru_cache(1)
def _release_programs_near_the_limit(period):
    """Forget all compiled code if it holds too many memory maps. Looks once in each ``period``."""
    if MEMORY_MAPS.exists() and MEMORY_MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        compiling._programs.clear()
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def pytest_runtest_teardown():
    """Spare later collections a walk over everything that was traced."""
    _release_programs_near_the_limit(time.monotonic() // 5)
    gc.freeze()


def _family_name(item):
    """A file is in one family, but for that of the released graphs, which has a test for each."""
    return item.originalname if item.path.stem == "test_released_graphs" else item.path.stem


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Start each half of the tests with a family, since each of two workers gets one half."""
    first, second = (
        [item for name in names.split() for item in items if f"test_{name}" == _family_name(item)]
        for names in FAMILIES
    )
    placed = {*first, *second}
    others = [item for item in items if item not in placed]
    room = max(len(items) // 2 - len(first), 0)
    items[:] = first + others[:room] + second + others[room:]


@pytest.fixture
def optimized(monkeypatch):
    """Compile as for a user, in a test that spends longer running than compiling."""
    monkeypatch.setattr(compiling, "_ALWAYS_LIGHT", False)
    was = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", was)


@pytest.fixture
def ten_resamples(monkeypatch):
    """Let `analyze` draw the ten of ``replicates=10``, and leave the other 12 sizes until read."""
    monkeypatch.setattr("jlingam.inference.resampling.support._ROUND", 10)
    monkeypatch.setattr("jlingam.inference.resampling.support._MOST", 10)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Let this run's workers share compiled code, since most of the time is compiling."""
    run = os.environ.get("PYTEST_XDIST_TESTRUNUID", os.getpid())
    own = tmp_path_factory.getbasetemp().parent / f"jax-{run}"
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(own))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param):
        yield np.float64 if request.param else np.float32


@pytest.fixture(scope="session")
def known():
    """A table (1000, 5) with mixed noise and one valid order, and its true effects."""
    rng = np.random.default_rng(0)
    effects = np.zeros((5, 5))
    effects[[1, 2, 3, 4, 4, 3], [0, 1, 2, 3, 0, 1]] = [0.9, -0.8, 0.7, 0.6, -0.9, 0.8]
    noise = [rng.uniform(-2, 2, 1000), rng.laplace(size=1000), rng.exponential(size=1000)]
    noise += [rng.uniform(-2, 2, 1000), rng.laplace(size=1000)]
    X = np.linalg.solve(np.eye(5) - effects, noise).T
    order = [3, 0, 4, 2, 1]
    return X[:, order], effects[order][:, order]


@pytest.fixture
def check_derivatives():
    """Hold a function's forward and reverse derivatives to central differences, in 64-bit mode."""

    def check(function, *inputs, step=1e-6, tolerance=1e-4, transform=jax.jit):
        rng = np.random.default_rng(0)
        direction = [rng.normal(size=np.shape(x)) * (np.asarray(x) != 0) for x in inputs]

        def floats(*inputs):
            leaves = jax.tree.leaves(function(*inputs))
            return [leaf for leaf in leaves if leaf.dtype == np.float64]

        @transform
        def both(inputs):
            values, linear = jax.linearize(floats, *inputs)
            tangents = linear(*direction)
            return values, tangents, jax.linear_transpose(linear, *inputs)(tangents)

        def at(distance):
            moved = [x + distance * d for x, d in zip(inputs, direction, strict=True)]
            return jax.device_get(both(jax.device_put(moved)))

        with jax.enable_x64(True):
            (values, tangents, gradients), above, below = at(0), at(step)[0], at(-step)[0]
        for value, tangent, high, low in zip(values, tangents, above, below, strict=True):
            assert np.isfinite(tangent).all()
            finite = np.isfinite(value)
            slope = (high[finite] - low[finite]) / (2 * step)
            allowed = tolerance * np.abs(slope).max() + 1e-14 / step
            np.testing.assert_allclose(tangent[finite], slope, rtol=0, atol=allowed)
        # The reverse derivative is the transpose of the forward one.
        forward = sum(np.sum(tangent**2) for tangent in tangents)
        reverse = sum(np.sum(g * d) for g, d in zip(gradients, direction, strict=True))
        assert forward > 0 and reverse == pytest.approx(forward, rel=1e-6)

    return check


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles."""
    seen = []

    def listener(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


@pytest.fixture
def quiet():
    with warnings.catch_warnings(action="ignore", category=jl.JlingamWarning):
        yield


@pytest.fixture(scope="session")
def fixtures():
    return Path(__file__).parent / "fixtures"


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the published data sets are not beside this checkout")
    return folder
