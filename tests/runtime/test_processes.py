import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from jlingam.runtime.processes import in_a_process


def test_a_worker_thread_has_one_process_which_ends_with_it():
    assert in_a_process(os.getpid) == os.getpid()
    with ThreadPoolExecutor(1) as pool:
        (helper,) = set(pool.map(in_a_process, [os.getpid] * 2))
    assert helper != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(helper, 0)


def test_an_error_is_raised_here_and_later_calls_still_get_answers():
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.submit(in_a_process, divmod, 1, 0).result()
        assert pool.submit(in_a_process, divmod, 7, 2).result() == (3, 1)
