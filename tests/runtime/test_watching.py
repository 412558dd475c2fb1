import io
import os
import signal
import sys
import threading

import jax
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime import watching
from jlingam.runtime.compiling import compiled
from jlingam.runtime.threads import map_in_threads, progress_bar

pytestmark = pytest.mark.core


class Terminal(io.StringIO):
    def isatty(self):
        return True


@compiled()
def spin(steps):
    return jax.lax.fori_loop(0, steps, lambda k, x: watching.tick("lap {}") or x + 1, 0)


def test_a_long_fit_shows_its_stage_and_ctrl_c_ends_its_program(monkeypatch, caplog):
    class Interrupting(Terminal):
        def write(self, text):
            if "lap" in text and "lap" not in self.getvalue():
                os.kill(os.getpid(), signal.SIGINT)
            return super().write(text)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    monkeypatch.setattr(sys, "stderr", Interrupting())
    monkeypatch.setattr(watching, "_PATIENCE", 0)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            watching.run_watched("spin", (10**9, 10), spin, 2 * 10**9)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (
        watching.run_watched("spin", (10**9, 10), spin, 3) == 3
    )  # which waits for the first to end
    assert not caplog.records
    # The interrupt came while the bar was being drawn, which must not block bars in other threads.
    other = threading.Thread(target=progress_bar, args=(None, "tests", None), daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()


def test_a_large_fit_does_not_call_back_without_a_cpu_backend(monkeypatch):
    def only_cuda(backend):
        raise RuntimeError(f"Unknown backend {backend}. Available backends are ['cuda']")

    def trace():
        return str(jax.make_jaxpr(lambda: spin(3))())

    assert "callback" in watching.run_watched("spin", (10**9, 10), trace)
    monkeypatch.setattr(jax, "local_devices", only_cuda)
    assert "callback" not in watching.run_watched("spin", (10**9, 10), trace)


def test_a_watched_fit_is_the_same_and_a_traced_one_has_no_callback(known, monkeypatch):
    X = np.float32(known[0])
    plain = jl.direct_lingam(X)
    monkeypatch.setattr(watching, "_LARGE", 0)
    assert jl.direct_lingam(X) == plain and watching._watch.done == 5
    assert "callback" not in str(jax.make_jaxpr(jl.direct_lingam)(X))


def test_a_large_fit_and_its_resamples_in_other_threads_share_one_program(compilations):
    watching.run_watched("spin", (10**9, 10), spin, np.int8(3))
    assert compilations
    compilations.clear()

    def resample(steps):
        return watching.run_watched("spin", (10**9, 10), spin, np.int8(steps)).item()

    assert list(map_in_threads(resample, [4, 5], 2)) == [4, 5] and not compilations
