import pytest
import threadpoolctl

from jlingam.runtime.threads import on_one_thread

pytestmark = pytest.mark.core


def test_openblas_keeps_to_one_thread_and_is_then_restored():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["internal_api"] == "openblas"]

    if not threads():
        pytest.skip("the LAPACK is not OpenBLAS")
    with threadpoolctl.threadpool_limits(2, "blas"):
        with on_one_thread():
            with on_one_thread():
                pass
            assert max(threads()) == 1
        assert min(threads()) == 2
