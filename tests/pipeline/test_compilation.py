"""What compiles, when, and for which devices."""

from functools import partial

import jax
import numpy as np
import pytest

import ladjax
from ladjax import core
from tests.helpers import N_PARAMS, assert_lowers_for_cuda, run_python, sparse_normal_losses


# Printing a comparison compiles its standard errors. A sweep compiles its grouping into classes.
@pytest.mark.parametrize(
    ("entry", "most", "other_sizes"),
    [("compare", 4, N_PARAMS[::-1] + 1), ("sweep", 3, 2 * N_PARAMS + 1)],
)
def test_new_values_compile_nothing(entry, most, other_sizes, compilations, cpu_choices):
    def run(seed, delta, n_params):
        losses = sparse_normal_losses(seed=seed, replicates=5 if entry == "sweep" else None)
        options = {"n_params": n_params, "delta": delta, "seed": seed, "draws": 777}
        return str(getattr(ladjax, entry)(losses, **options))

    run(0, [0.1, 0.2, 0.3], N_PARAMS)
    assert 1 <= len(compilations) <= most
    compilations.clear()
    run(1, [0.7, 0.0, 0.01], other_sizes)
    assert not compilations


def test_importing_changes_no_setting_and_starts_no_backend():
    run_python("""
import importlib, pkgutil, sys
import ladjax
assert not {"jax", "pandas", "matplotlib"} & set(sys.modules)
import jax
from jax._src import xla_bridge
before = dict(jax.config.values)
for module in pkgutil.walk_packages(ladjax.__path__, "ladjax."):
    importlib.import_module(module.name)
assert all(jax.config.values[name] == value for name, value in before.items())
assert not xla_bridge.backends_are_initialized()
""")


def test_a_call_leaves_the_precision_as_it_was():
    result = ladjax.compare(sparse_normal_losses(), n_params=N_PARAMS)
    assert not jax.config.jax_enable_x64
    assert type(result.scores) is np.ndarray
    assert result.scores.dtype == result.mean_draws.dtype == np.float64


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"covariance": "diagonal", "within": "hard", "prior": "scaled", "dependence": "serial"}],
)
@pytest.mark.filterwarnings("ignore:The bias correction assumes")
def test_scoring_kernels_lower_for_cuda(options, lowers_for_cuda):
    lowers_for_cuda("add_block")
    lowers_for_cuda("stack_stage")
    lowers_for_cuda("draws_stage", "scores_stage")
    ladjax.compare(sparse_normal_losses(), n_params=N_PARAMS, delta=0.1, **options)
    ladjax.sweep(sparse_normal_losses(replicates=2), n_params=N_PARAMS, delta=0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_core_kernels_lower_for_cuda_at_full_precision(dtype, x64):
    key, scale = jax.random.key(0), np.eye(7, dtype=dtype)
    posterior = core.default_prior(7, dtype)
    kernels = [
        (partial(core.sample_inverse_wishart, shape=(10,)), key, 9.0, scale),
        (partial(core.sample_joint, draws=10), key, posterior),
        (partial(core.sample_mean, draws=10), key, posterior),
        (core.slc_scores, scale, N_PARAMS, np.ones(3), 2.0),
        (core.centred_moments, scale),
    ]
    for kernel, *arguments in kernels:
        assert_lowers_for_cuda(kernel, *arguments)
