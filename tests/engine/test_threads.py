import numpy as np
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import ladjax
from ladjax.engine.job import Job
from ladjax.engine.threads import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no thread pool to limit.")
        yield


def test_the_limit_lasts_until_the_last_caller_leaves():
    with one_blas_thread:
        with one_blas_thread:
            assert blas_threads() == {1}
        assert blas_threads() == {1}
    assert blas_threads() == {2}


@pytest.mark.parametrize(("n_models", "threads"), [(3, 2), (64, 1)])
def test_only_many_models_limit_blas_and_a_failure_lifts_it(monkeypatch, n_models, threads):
    def report(*_):
        raise RuntimeError(f"threads: {max(blas_threads())}")

    monkeypatch.setattr(Job, "run", report)
    losses = np.random.default_rng(0).normal(size=(2, 200, n_models))
    with pytest.raises(RuntimeError, match=f"threads: {threads}$"):
        ladjax.sweep(losses, n_params=np.ones(n_models), delta=[0.1])
    assert blas_threads() == {2}
