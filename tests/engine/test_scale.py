"""One seed gives one result, wherever and however often the work is interrupted."""

import os
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ladjax
from ladjax import InputError, LadjaxWarning
from ladjax.engine.job import Job
from ladjax.studies import sparse_normal
from tests.helpers import DELTA, N_PARAMS, run_python, sparse_normal_losses

OPTIONS = {"n": 50, "methods": ["lad_soft", "bic"], "keep_scores": True, "chunk_size": 16}
PRELUDE = f"import ladjax; brier = ladjax.studies.sparse_normal.brier; options = {OPTIONS}\n"
REPLICATES = 4000


def study(replicates, **options):
    return sparse_normal.brier(replicates, **OPTIONS | options)


@pytest.fixture(scope="module")
def expected():
    return study(REPLICATES)


def assert_same(result, expected):
    """To rounding, which on rare occasions moves one draw in 1,000 across a tolerance."""
    difference = np.abs(result.scores - expected.scores[:, : result.replicates])
    assert difference.max() < 1.001e-3
    assert (difference > 1e-6).mean() < 1e-3


@pytest.fixture
def computed(monkeypatch):
    """The first replicate of each chunk that is computed, not counting a checkpoint's probe."""
    starts, run = [], Job.run
    monkeypatch.setattr(
        Job,
        "run",
        lambda job, span, rows: (job.reduce and starts.append(span.start), run(job, span, rows))[1],
    )
    return starts


@pytest.mark.slow
def test_any_chunk_size(expected):
    assert_same(study(100, chunk_size=7), expected)


def test_a_checkpoint_resumes_extends_and_shortens(expected, tmp_path, computed):
    for replicates, starts in ((40, [0, 16, 32]), (40, []), (70, [40, 56]), (20, [16])):
        computed.clear()
        result = study(replicates, checkpoint=tmp_path)
        assert sorted(computed) == starts
        assert_same(result, expected)
        assert_allclose(result.mean_score, result.scores.mean(axis=1), atol=1e-6)


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_chunk_is_recomputed(expected, tmp_path, computed, damage):
    study(48, checkpoint=tmp_path)
    first, second, _ = sorted(tmp_path.glob("*.chunk"))
    data = second.read_bytes()
    middle = len(data) - 1500
    flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
    second.write_bytes(
        {"cut": data[:middle], "flipped": flipped, "swapped": first.read_bytes()}[damage]
    )
    computed.clear()
    with pytest.warns(LadjaxWarning, match="damaged"):
        assert_same(study(48, checkpoint=tmp_path), expected)
    assert computed == [16]


def rarely_different(key, n):
    return sparse_normal.generate(key, n) + 5 * (jax.random.uniform(key) < 1e-6)


def test_another_studys_folder_is_refused_and_left_alone(tmp_path):
    study(16, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in (
        {"seed": 1},
        {"n": 60},
        {"folds": 5},
        {"delta": 0.1},
        {"draws": 500},
        {"prior": "scaled"},
    ):
        with pytest.raises(
            InputError, match=f"another study: it differs in '{next(iter(change))}'"
        ):
            study(16, checkpoint=tmp_path, **change)
    with pytest.raises(InputError, match="other results"):
        study(16, checkpoint=tmp_path, methods={"lad_soft": "lad_soft", "bic": "bayes"})
    with pytest.raises(InputError, match="other results"):
        ladjax.simulate(
            rarely_different,
            sparse_normal.candidates(),
            delta=DELTA,
            true_losses=sparse_normal.true_losses(),
            checkpoint=tmp_path,
            **OPTIONS,
        )
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="holds other files"):
        study(16, checkpoint=tmp_path.parent)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["sweep", "bootstrap"])
def test_sweeps_and_bootstraps_resume_and_refuse_other_input(entry, tmp_path):
    losses = sparse_normal_losses(replicates=8 if entry == "sweep" else None)
    options = {"n_params": N_PARAMS, "delta": DELTA, "checkpoint": tmp_path, "chunk_size": 4}
    options |= {"replicates": 8} if entry == "bootstrap" else {}
    first = getattr(ladjax, entry)(losses, **options)
    next(tmp_path.glob("*.chunk")).unlink()
    assert_allclose(getattr(ladjax, entry)(losses, **options).scores, first.scores)
    assert str(ladjax.load(tmp_path)) == str(first)
    losses.flat[-1] += 1e-9
    with pytest.raises(InputError, match="differs in 'input'"):
        getattr(ladjax, entry)(losses, **options)


@pytest.mark.slow
def test_four_devices(expected, tmp_path):
    code = """
from ladjax.engine.devices import devices_for, spread
import numpy as np
assert len(spread((0, np.arange(8)), devices_for(np.arange(8)))[1].sharding.device_set) == 4
brier(200, **options | {"chunk_size": 30}).save("study")
stack = np.random.default_rng(0).normal(size=(10, 50, 3))
ladjax.sweep(stack, n_params=[1, 2, 2], delta=0.1).save("sweep")
"""
    # The second run loads the programs that the first kept.
    for _ in range(2):
        run_python(PRELUDE + code, cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    assert_same(ladjax.load(tmp_path / "study"), expected)
    here = ladjax.sweep(
        np.random.default_rng(0).normal(size=(10, 50, 3)), n_params=[1, 2, 2], delta=0.1
    )
    assert_allclose(ladjax.load(tmp_path / "sweep").scores, here.scores, atol=1e-6)


def wait_for_chunks(folder, count=5):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("*.chunk"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_or_interrupted_process_keeps_its_work(expected, tmp_path, computed, how):
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code = handler + PRELUDE + f"brier(10**6, checkpoint={str(tmp_path)!r}, **options)"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL) as process:
        try:
            wait_for_chunks(tmp_path)
            process.send_signal(how)
            assert process.wait(30) == -how
        finally:
            process.kill()
    assert_same(study(REPLICATES, checkpoint=tmp_path), expected)
    assert min(computed, default=REPLICATES) >= 5 * 16


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_even_when_a_worker_is_killed(expected, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same(study(200, client=cluster.scheduler_address), expected)
        processes = client.run(os.getpid)
        assert len(set(processes.values()) - {os.getpid()}) == 2
        assert all(client.run(lambda: "ladjax.simulation.runner" in sys.modules).values())

        def kill_one():
            wait_for_chunks(tmp_path)
            os.kill(min(processes.values()), signal.SIGKILL)

        killer = threading.Thread(target=kill_one)
        killer.start()
        assert_same(study(REPLICATES, client=client, checkpoint=tmp_path), expected)
        assert not killer.is_alive()
        assert min(processes.values()) not in client.run(os.getpid).values()
