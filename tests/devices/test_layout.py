"""A GPU's way of laying out the work, run on a CPU: the same results, and what it promises."""

import json
import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import LadjaxWarning, core, models
from ladjax.engine import cluster
from ladjax.engine.job import Job
from ladjax.engine.memory import Footprint, choose_chunk_size
from ladjax.engine.programs import Program
from ladjax.numerics import device
from ladjax.studies import sparse_normal
from tests.helpers import (
    DELTA,
    N_PARAMS,
    SMALL_GPU,
    SPARE_THREADS,
    choices_of,
    run_command,
    run_python,
    sparse_normal_losses,
)

STACK = sparse_normal_losses(n=50, replicates=21)
SCORING = {"n_params": N_PARAMS, "delta": DELTA, "draws": 200}
OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9663676416 bytes."


def sometimes_missing(key, n):
    data = jax.random.normal(key, (n, 2)) + jnp.array([[0.5, 0.0]])
    return jnp.where(data[0, 1] > 1, jnp.nan, data)


def study(replicates=21, **options):
    usual = {
        "n": 40,
        "tau": [0.1, 0.5],
        "true_losses": [0.125, 0, 0],
        "true_explainable": 0.125,
        "methods": ["lad_soft", "bic", "cv_3"],
        "measures": {"mean": lambda trial: trial.params[1]["mean"][0]},
        "draws": 200,
    }
    candidates = [models.SparseNormal(free) for free in ([], [0], [0, 1])]
    with pytest.warns(LadjaxWarning):
        return ladjax.simulate(
            sometimes_missing, candidates, replicates=replicates, **usual | options
        )


def assert_same_study(found, expected):
    assert expected.failed.min() > 0
    assert found.caveats == expected.caveats
    assert found.failures().equals(expected.failures())
    assert_allclose(found.measures["mean"], expected.measures["mean"])
    assert_allclose(found.measures_se["mean"], expected.measures_se["mean"])
    for name in ("mean_score", "frequency", "brier", "brier_se", "exact", "size", "coverage"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


@pytest.fixture
def runs_out_above(monkeypatch):
    """Give it a size. Programs then fail on more rows than that, and it lists the sizes tried."""
    tried, call = set(), Program.__call__

    def limit(most):
        def limited(program, *arguments):
            if program.is_stage:
                tried.add(rows := len(jax.tree.leaves(arguments[1])[0]))
                if rows > most:
                    raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
            return call(program, *arguments)

        monkeypatch.setattr(Program, "__call__", limited)
        return tried

    return limit


@pytest.mark.slow
def test_a_study_is_the_same_and_only_totals_cross_to_the_host(monkeypatch):
    with choices_of(device.CPU):
        expected = study(keep_scores=True)
    read, as_array = [], np.asarray

    def counting(values, *more, **options):
        if isinstance(values, jax.Array):
            read.append(values.nbytes)
        return as_array(values, *more, **options)

    with choices_of(SMALL_GPU):
        kept = study(keep_scores=True)
        assert_same_study(kept, expected)
        assert_allclose(kept.scores, expected.scores, atol=1e-6)
        monkeypatch.setattr(np, "asarray", counting)
        crossed = []
        for replicates in (512, 1024):
            read.clear()
            study(replicates, chunk_size=replicates)
            crossed.append(sum(read))
    assert 0 < crossed[0] == crossed[1]


@pytest.mark.slow
def test_running_out_of_memory_halves_a_study_which_resumes(runs_out_above, tmp_path):
    expected, tried = study(), runs_out_above(8)
    assert_same_study(study(checkpoint=tmp_path), expected)
    assert {32, 16, 8} <= tried
    assert len(list(tmp_path.glob("*.chunk"))) == 3
    with pytest.warns(LadjaxWarning):
        assert_same_study(ladjax.load(tmp_path), expected)


def test_running_out_of_memory_halves_a_sweep_and_a_fit(runs_out_above):
    def both():
        data = np.random.default_rng(0).normal(size=(400, 1))
        fits = ladjax.fit([models.SparseNormal([0])], data, by=np.arange(400) % 20)
        return ladjax.sweep(STACK, **SCORING).scores, [own.losses for own in fits.values()]

    expected, tried = both(), runs_out_above(16)
    for found, right in zip(both(), expected, strict=True):
        assert_allclose(found, right, atol=1e-6)
    assert {32, 16, 20} <= tried
    runs_out_above(0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="One data set alone does not fit"):
        both()


def test_another_error_is_not_taken_for_a_lack_of_memory():
    sizes = []

    def compute(index, inputs):
        sizes.append(len(index))
        raise jax.errors.JaxRuntimeError("INTERNAL: no such kernel")

    with pytest.raises(jax.errors.JaxRuntimeError, match="no such kernel"):
        Job(compute, 16, 16, tuple).run(range(16), None)
    assert sizes == [16]


def test_a_chunk_follows_the_memory_that_a_device_reports():
    class Card:
        def __init__(self, gigabytes):
            self.memory_stats = lambda: {"bytes_limit": gigabytes * 2**30}

    footprint = Footprint(by_chunk=2**18, by_block=3 * 2**18)
    for gigabytes, count, size in ((8, 1, 1024), (32, 1, 4096), (32, 3, 3 * 4096)):
        workers = replace(device._sized_for("gpu", Card(gigabytes)), count=count)
        assert choose_chunk_size(None, 10**6, footprint, workers) == size
    assert choose_chunk_size(None, 10**6, footprint, device.CPU) == 512


@pytest.mark.slow
def test_a_stack_on_the_device_is_read_there(monkeypatch, tmp_path):
    stack, sizes, as_array = STACK.astype(np.float32), [], np.asarray
    options = SCORING | {"delta": None, "tau": [0.1, 0.5], "noise": 12.0, "chunk_size": 8}
    expected = ladjax.sweep(stack, **options, checkpoint=tmp_path)

    def watching(values, *more, **options):
        if isinstance(values, jax.Array) and values.shape[1:] == stack.shape[1:]:
            sizes.append(len(values))
        return as_array(values, *more, **options)

    with choices_of(SMALL_GPU):
        assert_array_equal(
            ladjax.sweep(jnp.asarray(stack), **options, checkpoint=tmp_path).scores, expected.scores
        )
        monkeypatch.setattr(np, "asarray", watching)
        assert_allclose(
            ladjax.sweep(jnp.asarray(stack), **options).scores, expected.scores, 0, 1e-6
        )
        assert not sizes
        with pytest.raises(ladjax.InputError, match="replicate 9, row 3, column 2"):
            ladjax.sweep(jnp.asarray(stack).at[9, 3, 2].set(np.nan), **SCORING, chunk_size=8)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "draws"), [(3, 9000), (40, 5)])
def test_a_key_gives_the_same_matrices(size, draws, x64):
    def sample(kind):
        jax.clear_caches()
        with choices_of(kind):
            return core.sample_inverse_wishart(jax.random.key(1), 50.0, np.eye(size), (draws,))

    assert_allclose(sample(SMALL_GPU), sample(device.CPU), atol=1e-13)


@pytest.mark.slow
def test_fit_uses_every_device():
    code = """
import json, jax, numpy as np, ladjax
from ladjax.fitting import stacks
from ladjax.engine.effort import Effort

Effort.suited_to = lambda values: Effort.MODEST
stage, used = stacks.fit_stage, []

def watched(*arguments):
    outcome = stage(*arguments)
    used.append([[s.device.id, len(s.data)] for s in outcome.losses.addressable_shards])
    return outcome

stacks.fit_stage = watched
x = np.random.default_rng(0).normal(size=(2**21, 2))
candidates = [ladjax.models.SparseNormal(free) for free in ([], [0], [1], [0, 1])]
fits = ladjax.fit(candidates[1:2], x[:1000], by=np.arange(1000) % 10, baselines=False)
assert np.isclose(fits[9].params["free {0}"]["mean"][0], x[9:1000:10, 0].mean())
fits = ladjax.fit(candidates, x, baselines=False)
assert np.allclose(fits.params[candidates[3].name]["mean"], x.mean(axis=0))
print(json.dumps(used))
"""
    shared, *alone = json.loads(run_python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}))
    assert shared == [[number, 3] for number in range(4)]
    assert sorted(alone) == [[[number, 1]] for number in range(4)]


@pytest.mark.slow
def test_a_stack_may_lie_on_any_devices():
    code = """
import jax, numpy as np, ladjax
from ladjax.numerics import device

stack = np.random.default_rng(0).normal(size=(12, 30, 2)).astype("float32")
scores = lambda given: ladjax.sweep(given, n_params=[1, 2], delta=0.1, chunk_size=8).scores
expected, device.forced = scores(stack), device.GPU
sharding = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
assert np.allclose(scores(jax.device_put(stack, sharding)), expected, atol=1e-6)
with jax.default_device(jax.devices()[0]):
    for place in jax.devices()[::-1]:
        assert np.allclose(scores(jax.device_put(stack, place)), expected, atol=1e-6)
"""
    run_python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})


def test_a_worker_with_many_threads_keeps_two_chunks_on_its_gpu(monkeypatch):
    running, most = [], []

    def run(job, span, rows):
        running.append(span)
        time.sleep(0.05)
        most.append(len(running))
        running.remove(span)

    monkeypatch.setattr(Job, "run", run)
    packed = pickle.dumps(None), pickle.dumps(Job(None, 8, 1, tuple))
    with choices_of(SMALL_GPU), ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda start: cluster._run_packed(*packed, range(start), None), range(8)))
    assert max(most) <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.exhaustive
def test_a_cluster_sizes_chunks_by_its_workers_device(tmp_path):
    from distributed import Client

    def pretend(kind):
        from ladjax.numerics import device

        device.forced = kind

    options = {"n": 50, "methods": ["bic"]}
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=1, threads_per_worker=1, **addresses) as client:
        client.run(pretend, device.GPU.with_memory(2**24))
        found = sparse_normal.brier(32, client=client, checkpoint=tmp_path, **options)
    assert len(list(tmp_path.glob("*.chunk"))) == 4
    assert_allclose(found.brier, sparse_normal.brier(32, **options).brier)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_check_passes_with_a_gpus_choices():
    code = """
from ladjax.cli import main
from ladjax.numerics import device
device.forced = device.GPU
main(["check"])
"""
    assert run_python(code, env=os.environ | SPARE_THREADS).count("| agrees") == 10


def test_the_check_reports_a_wrong_answer_and_an_error(monkeypatch):
    from ladjax.cli.check_cases import ANSWERS, CASES, Case

    stored = {name: np.array(answer) for name, answer in json.loads(ANSWERS.read_text()).items()}
    assert list(stored) == list(CASES)
    monkeypatch.setitem(CASES, "sweep", Case(lambda: stored["sweep"] + 0.01, 0.002))
    monkeypatch.setitem(CASES, "custom", Case(lambda: stored["custom"] * np.nan, 1))
    monkeypatch.setitem(CASES, "curve", Case(lambda: 1 / 0, 1))
    monkeypatch.setitem(CASES, "mixture", Case(lambda: stored["mixture"], 0))
    done = run_command("check", "sweep", "custom", "curve", "mixture")
    results = [line.split("|")[2].strip() for line in done.output.splitlines() if "|" in line]
    assert results[2:] == ["DIFFERS", "DIFFERS", "FAILED", "agrees"]
    assert done.exit_code == 1
    assert "curve: it raised ZeroDivisionError" in done.output
    assert run_command("check", "mixture").exit_code == 0
    assert "Choose from compare" in run_command("check", "cholesky").output
