import concurrent.futures
import gc
import importlib.metadata
import re
import threading

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime import compiling, disk
from jlingam.runtime.lapack import solve
from jlingam.runtime.recording import snapshot

pytestmark = pytest.mark.core

KEY = jax.random.key(0)


def doubler():
    return compiling.compiled()(lambda x: solve(jnp.eye(len(x)) / 2, x))


def test_old_programs_are_released(monkeypatch):
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setattr(compiling, "_EQUATIONS_KEPT", 1000)
    gc.freeze()  # or each collection would walk all that earlier tests have traced
    double, alive = compiling.compiled()(lambda x: 2 * x), []
    for n in range(1, 41):
        assert np.asarray(double(np.ones(n))).sum() == 2 * n
        if n % 20 == 0:
            gc.collect()
            alive.append(len(jax.extend.backend.get_backend().live_executables()))
    gc.unfreeze()
    assert alive[1] <= alive[0]


def test_threads_share_programs_that_are_being_displaced(monkeypatch):
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setattr(compiling, "_EQUATIONS_KEPT", 500)
    double, sizes = doubler(), [1, 1, 2, 2, 3, 4, 1, 3] * 2
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        sums = pool.map(lambda n: np.asarray(double(np.ones(n))).sum(), sizes)
    assert list(sums) == [2 * n for n in sizes]


def test_an_unknown_compiler_option_does_not_cost_the_other(monkeypatch, optimized):
    monkeypatch.setattr(compiling, "_QUICK", ("xla_no_such_option", False))
    others = compiling._WIDE, compiling._PARTS, ("xla_disable_hlo_passes", compiling._SPLITTING)
    assert compiling.compiler_options(one_core=True) == dict(others)


def test_no_compiler_option_is_lost_where_it_pays():
    needed = [compiling._PARTS, compiling._WIDE, compiling._LIGHT]
    needed += [("xla_disable_hlo_passes", f"{compiling._SPLITTING},{compiling._HOISTING}")]
    if jax.__version_info__ < (0, 11):
        needed.append(compiling._QUICK)
    assert compiling.compiler_options(one_core=True, is_light=True).items() >= set(needed)


def test_a_program_needs_none_of_jaxs_internal_flags(monkeypatch):
    def dropped(name):
        raise AttributeError(f"Unrecognized config option: {name}")

    monkeypatch.setattr(compiling, "_ALWAYS_LIGHT", False)
    monkeypatch.setattr(jax.config, "read", dropped)
    assert compiling.compiled()(lambda x: 2 * x)(3) == 6


def test_a_number_and_an_array_share_a_program(compilations):
    double = compiling.compiled()(lambda x: 2 * x)
    twice = double(3)
    compilations.clear()
    assert int(double(double(np.int32(twice)))) == 24 and not compilations


def test_a_step_is_compiled_ahead_on_another_thread_and_only_once(compilations, monkeypatch):
    monkeypatch.setattr(compiling, "core_count", lambda: 2)
    threads, is_traced = [], threading.Event()

    @compiling.compiled()
    def triple(x):
        threads.append(threading.current_thread())
        is_traced.set()
        return 3 * x

    double = doubler()
    double(np.ones(2))
    compilations.clear()
    compiling.ahead(triple, np.zeros(2))
    assert is_traced.wait(60) and np.asarray(triple(np.ones(2))).tolist() == [3, 3]
    assert len(compilations) == len(threads) == 1 and threads != [threading.current_thread()]
    double(np.ones(2))
    monkeypatch.setattr(compiling, "_compilers", None)
    compiling.ahead(triple, np.zeros(5))  # after a warm step, nothing is started


def test_light_programs_give_the_same_and_do_not_displace_the_others(optimized, monkeypatch):
    asked, options = [], compiling.compiler_options
    monkeypatch.setattr(compiling, "compiler_options", lambda *a: asked.append(a[1]) or options(*a))
    double = doubler()
    for is_light in (True, False, True, False):
        with compiling.lightly(is_light):
            assert np.asarray(double(np.ones(3))).tolist() == [2, 2, 2]
    assert [asked[0], asked[-1]] == [True, False]


def everything(X):
    x, y = X.T[:2]
    fit, full = jl.discover(X), jl.ica_lingam(X, contrast=lambda y: y**4)
    model = jl.simulate.shimizu2006(KEY, 3)
    stats, mixed = jl.stats, jl.MixedFit(fit.adjacency, fit.order, fit.status, hidden=X > 0)
    return [
        (jl.direct_lingam(X, measure=lambda x, r: x @ r), jl.highdim_lingam(X), mixed.bidirected),
        (jl.prune_by_tests(X, full), jl.wald_test(X, fit), jl.check_assumptions(X, fit)),
        (jl.total_effects(X, fit), jl.graphs.best_order(fit.adjacency), fit.total_effect(0, 1)),
        jl.multiscale_bootstrap(KEY, X, replicates=4, sizes=(40, 50)).p_value,
        (stats.likelihood_ratio(x, y), stats.tanh_correlation(x, y), stats.kgv(x, y)),
        (
            stats.moment_independence(X[:, :1], y),
            stats.cumulant(X, (0, 1)),
            stats.elastic_net(X, y),
        ),
        (jl.simulate.sample(KEY, model, 5), model.mixing, model.cumulants(3, 1.0)),
    ]


def test_every_product_asks_for_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(jax.vmap(everything)).lower(np.ones((2, 50, 4), np.float32)).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert len(products) > 100
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    """Call one function with nothing in memory, and tell whether it had to be traced."""
    traces = []

    def double(x):
        traces.append(x)
        return solve(jnp.eye(len(x)) / 2, x)

    double.__qualname__ = "double"
    double = compiling.compiled()(double)

    def call(n):
        monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
        traces.clear()
        with disk.programs_kept_in(tmp_path):
            np.testing.assert_array_equal(double(np.ones(n)), np.full(n, 2))
        return bool(traces)

    return call


def test_a_stored_program_is_not_traced_and_a_damaged_one_is_replaced(in_a_new_process, tmp_path):
    assert [in_a_new_process(3), in_a_new_process(3)] == [True, False]
    (entry,) = tmp_path.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-1], whole[:100] + bytes([whole[100] ^ 1]) + whole[101:]):
        entry.write_bytes(damaged)
        assert [in_a_new_process(3), in_a_new_process(3)] == [True, False]
    with jax.enable_x64(True):
        assert in_a_new_process(3)


def test_one_call_keeps_programs_on_disk_unless_jax_keeps_them(tmp_path, monkeypatch):
    def halve(x):
        return x / 2

    halve.__qualname__ = "halve"
    halve, folder = compiling.compiled()(halve), tmp_path / "new"
    with disk.programs_kept_in(None):
        assert jl.cache_programs() is None and jl.cache_programs(folder) == folder
        assert halve(4.0) == 2 and len(list(folder.iterdir())) == 1
    monkeypatch.setattr(disk, "folder", folder)  # JAX's cache is on again
    assert np.asarray(halve(np.ones(2))).sum() == 1 and len(list(folder.iterdir())) == 1


def test_a_callers_function_is_stored_by_what_it_computes_unless_it_calls_back(
    tmp_path, monkeypatch, compilations
):
    def run(function):
        monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
        compilations.clear()
        with disk.programs_kept_in(tmp_path):
            return float(apply(snapshot(function, one), one)), bool(compilations)

    def apply(function, x):
        return function(x)

    apply.__qualname__ = "apply"
    apply, one = compiling.compiled("function")(apply), np.float32(1)
    found = [run(lambda x, k=k: k * x) for k in (2, 3, 2)]
    assert found == [(2, True), (3, True), (2, False)]
    for k in np.float32([4, 5]):
        assert run(lambda x, k=k: jax.pure_callback(lambda: k, x)) == (k, True)


def test_the_folder_is_capped_and_loses_only_its_stalest_entries(
    in_a_new_process, tmp_path, monkeypatch
):
    in_a_new_process(3)
    monkeypatch.setattr(disk, "MOST_BYTES", 2.6 * next(tmp_path.iterdir()).stat().st_size)
    (tmp_path / "notes.txt").write_bytes(bytes(10**6))
    assert list(map(in_a_new_process, (4, 3, 5, 3, 4))) == [True, False, True, False, True]
    assert len(list(tmp_path.glob("*.program"))) == 2 and (tmp_path / "notes.txt").exists()


def test_a_new_version_of_a_traced_library_reuses_nothing(in_a_new_process, monkeypatch):
    version = importlib.metadata.version
    in_a_new_process(3)
    monkeypatch.setattr(disk, "_installation", disk._installation.__wrapped__)
    assert not in_a_new_process(3)
    monkeypatch.setattr(
        "importlib.metadata.version", lambda name: version(name) + "+" * (name == "optax")
    )
    assert in_a_new_process(3)
