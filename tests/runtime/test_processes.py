import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jlingam.runtime.processes import in_a_process


def test_a_worker_thread_gets_a_process_that_is_no_fork_and_runs_no_script_again():
    def surroundings():
        return os.getpid(), "jax" in sys.modules, "pytest" in sys.modules

    assert in_a_process(surroundings) == (os.getpid(), True, True)
    with ThreadPoolExecutor(1) as pool:
        helper, *inherited = pool.submit(in_a_process, surroundings).result()
    assert helper != os.getpid() and inherited == [False, False]


def test_a_daemon_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(in_a_process, os.getpid).result() == os.getpid()


def test_an_error_is_raised_here_and_later_calls_still_get_answers():
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.submit(in_a_process, divmod, 1, 0).result()
        assert pool.submit(in_a_process, divmod, 7, 2).result() == (3, 1)
