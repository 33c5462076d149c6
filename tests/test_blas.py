"""The threads of BLAS during a solve."""

import scipy.linalg  # noqa: F401
import threadpoolctl

from jaxal._driver import blas


def threads():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}


def test_calls_that_overlap_have_one_thread_and_leave_the_users_setting():
    with threadpoolctl.threadpool_limits(2, "blas"):
        usual, first, second = threads(), blas.one_thread(), blas.one_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == usual
