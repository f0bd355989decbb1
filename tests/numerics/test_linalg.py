import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ladjax.engine.lapack_guard import LapackUse, lapack_use
from ladjax.numerics import linalg
from tests.helpers import correlated_scale


def test_a_batch_of_eigenvalues_is_numpys(x64):
    matrices = np.array([correlated_scale(4, correlation) for correlation in (0.1, 0.9)])
    assert_allclose(jax.jit(jax.vmap(linalg.eigh))(matrices)[0], np.linalg.eigvalsh(matrices))


@pytest.mark.parametrize("size", [1, 7, 40])
def test_factorisations_are_right_and_never_batched_lapack(size, x64, cpu_choices):
    stack = np.stack([correlated_scale(size, 0.9), correlated_scale(size, 0.5)])
    lower = np.linalg.cholesky(stack)
    for function, expected in (
        (linalg.cholesky, lower),
        (linalg.inverse_cholesky, np.linalg.inv(lower)),
    ):
        batched = jax.jit(jax.vmap(function))
        assert_allclose(batched(stack), expected, atol=1e-10)
        assert lapack_use(batched.trace(stack).jaxpr) is not LapackUse.BATCHED
    assert lapack_use(jax.jit(jnp.linalg.cholesky).trace(stack).jaxpr) is LapackUse.BATCHED


@pytest.mark.parametrize("size", [1, 5, 26])
def test_a_batch_of_triangular_systems_is_solved_and_squared(size, x64):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.normal(size=(3, size, size)), -1) / size + np.eye(size) * [
        [[1]],
        [[2]],
        [[3]],
    ]
    right = rng.normal(size=(size, size))
    entries = np.diagonal(lower, axis1=1, axis2=2).T, lower[:, *np.tril_indices(size, -1)].T
    solved, expected = (
        jax.jit(linalg.solve_lower)(*entries, right),
        np.linalg.solve(lower, right[None]),
    )
    assert_allclose(np.moveaxis(solved, 2, 0), expected, atol=1e-12)
    assert_allclose(jax.jit(linalg.squares)(solved), expected.mT @ expected, atol=1e-12)


def test_a_batch_of_systems_with_one_that_is_indefinite(x64):
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(5, 4, 6)), rng.normal(size=(5, 4))
    matrices = roots @ roots.mT
    matrices[2, 3, 3] = -1
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    expected[2] = np.nan
    assert_allclose(jax.jit(linalg.solve_positive)(matrices.T, vectors.T).T, expected)


@pytest.mark.parametrize(("count", "axis"), [(7, 0), (131, 1)])
def test_gram_matrices(count, axis, x64):
    rows = np.random.default_rng(0).normal(size=(20, count))
    found = jax.jit(linalg.gram, static_argnums=1)(np.moveaxis(rows, 0, axis), axis)
    assert_allclose(found, rows.T @ rows, atol=1e-12)


@pytest.mark.parametrize("size", [130, 1023])
def test_a_gram_matrix_in_panels(size, x64):
    rows = np.random.default_rng(0).normal(size=(size, 40))
    assert_allclose(
        jax.jit(lambda rows: linalg.gram(rows, axis=1))(rows), rows @ rows.T, atol=1e-12
    )
