"""Data and independent answers that several test modules use."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from ladjax.cli import main
from ladjax.engine.lapack_guard import LapackUse, lapack_use
from ladjax.engine.programs import Program
from ladjax.numerics import device
from ladjax.studies import sparse_normal

MASKS = np.array([np.isin(range(6), free) for free in sparse_normal.FREE])
N_PARAMS = MASKS.sum(axis=1)
DELTA = [0.75, 0.26, 0.05]
TARGETS = np.array([[0, 1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 0]])
NAMES = ["<b>x</b>", "$a_1", "[red]", "=1+1", "Brière", "$\\frac{$", "_\x1b[31m"]
DATA = np.random.default_rng(0).normal(sparse_normal.TRUE_MEAN, size=(500, 6))
SMALL_GPU = device.GPU.with_memory(2**31)
# A batched factorisation blocks one of XLA's threads on a CPU, and hangs if none is left over.
SPARE_THREADS = {"PJRT_NPROC": "16"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def sparse_normal_losses(n=500, seed=0, replicates=None):
    """The paper's simulation in NumPy: (n, 7), or (replicates, n, 7)."""
    data = np.random.default_rng(seed).normal(sparse_normal.TRUE_MEAN, size=(replicates or 1, n, 6))
    fitted = MASKS * data.mean(axis=1, keepdims=True)
    squares = (data**2).sum(axis=2)[..., None] + (fitted**2).sum(axis=2)[:, None]
    losses = 3 * np.log(2 * np.pi) + squares / 2 - data @ fitted.mT
    return losses if replicates else losses[0]


def correlated_scale(size, correlation=0.97):
    spread = np.geomspace(0.1, 10, size)
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    return (-correlation) ** lags * np.outer(spread, spread)


def run_command(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def run_python(code, **options):
    """The standard output of a fresh interpreter, which must succeed."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def choices_of(kind):
    """Within this, the work is laid out as for that kind of device, whatever runs it."""
    before, device.forced = device.forced, kind
    try:
        yield
    finally:
        device.forced = before


def assert_lowers_for_cuda(kernel, *arguments):
    """Lower for CUDA, and with no CPU routine or low-precision product."""
    program = kernel if isinstance(kernel, Program) else Program(lambda *given: kernel(*given))
    with choices_of(device.GPU):
        traced = program.trace(*program.flattened(arguments))[0]
    with choices_of(device.CPU):
        on_cpu = program.trace(*program.flattened(arguments))[0]
    # A batched factorisation could hang a CPU.
    assert lapack_use(on_cpu.jaxpr) is not LapackUse.BATCHED
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    assert not [line for line in lines if "@lapack" in line]
    products = [line for line in lines if "stablehlo.dot_general" in line and "xf32>" in line]
    assert all("HIGHEST" in line for line in products)


def assert_alike(ours, theirs):
    """Each column of `ours` against a column of `theirs`, or against a distribution function."""
    ours = np.asarray(ours, float).reshape(len(ours), -1)
    others = [theirs] * ours.shape[1] if callable(theirs) else np.asarray(theirs).T
    p_values = [stats.kstest(a, b).pvalue for a, b in zip(ours.T, others, strict=True)]
    assert min(p_values) > 1e-3 / len(p_values)
