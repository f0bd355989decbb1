import importlib
import os
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import ladjax
from ladjax import models
from ladjax.engine.programs import Program, clear_programs
from ladjax.numerics import device
from ladjax.studies import sparse_normal
from tests.helpers import DATA, NAMES, SMALL_GPU, SPARE_THREADS, assert_lowers_for_cuda, choices_of

collect_ignore = ["notebooks.py"]  # It has no examples, and needs the docs extra.

SHARED = Path(os.environ.get("LADJAX_SHARED", Path(__file__).parents[2] / "shared"))

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--gpu-choices", action="store_true", help="Lay the work out as for a GPU.")


def pytest_configure(config):
    """The workers and their subprocesses share compiled code, in a folder that starts empty."""
    if "LADJAX_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="ladjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["LADJAX_CACHE_DIR"] = folder.name
    if config.getoption("--gpu-choices"):
        device.forced = SMALL_GPU
        os.environ.update(SPARE_THREADS)


def pytest_xdist_setupnodes():
    """ArviZ's first import of the day writes a file, which two workers at once would race for."""
    with warnings.catch_warnings(action="ignore"), suppress(ModuleNotFoundError):
        importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A docstring's example has no other way to be marked."""
    for item in items:
        if item.name.endswith(".mixture_posterior"):
            item.add_marker(pytest.mark.slow)


def pytest_sessionfinish(session):
    """CI with the reference data has all that any test needs, so there a skip is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    is_complete = os.environ.get("CI") and SHARED.is_dir() and sys.platform == "linux"
    if is_complete and reporter and reporter.stats.get("skipped"):
        reporter.write_line(f"\nFailed: CI may skip no test where {SHARED} exists.", red=True)
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference answers, which is not part of the repository."""
    if not (SHARED / "reference").is_dir():
        stop = pytest.fail if "LADJAX_SHARED" in os.environ else pytest.skip
        stop(f"No reference data in {SHARED}. Set LADJAX_SHARED to its folder.")
    return SHARED


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cpu_choices():
    """For a test of what only a CPU does, whatever `--gpu-choices` says."""
    with choices_of(device.CPU):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by a function's name whenever XLA compiles, starting with nothing kept."""
    seen = []

    def record(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    monkeypatch.setenv("LADJAX_NO_CACHE", "1")
    clear_programs()
    jax.monitoring.register_event_duration_secs_listener(record)
    yield seen
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def lowers_for_cuda(monkeypatch):
    """Name programs; each must be called in the test, and lower for CUDA with those arguments."""
    calls, call = {}, Program.__call__

    def recording(program, *arguments):
        if (name := program.function.__name__) in calls:
            calls[name][program.flattened(arguments)[1]] = program, *arguments
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", recording)
    yield lambda *names: calls.update({name: {} for name in names})
    for name, kinds in calls.items():
        assert kinds, f"{name} was never called"
        with jax.enable_x64(True):
            for arguments in kinds.values():
                assert_lowers_for_cuda(*arguments)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def results():
    """One result of each kind, with awkward names."""
    candidates = [
        models.SparseNormal(free, name=name)
        for free, name in zip(sparse_normal.FREE, NAMES, strict=True)
    ]
    fits = ladjax.fit(candidates, DATA)
    options = {
        "n": 50,
        "replicates": 8,
        "methods": {"$a_1": "aic", "_b": "bic"},
        "true_losses": sparse_normal.true_losses(),
    }
    return {
        "fits": fits,
        "grouped": ladjax.fit(candidates, DATA, by=np.arange(500) // 250),
        "comparison": ladjax.compare(fits, tau=[0.5, 0.2, 0.03]),
        "replicates": ladjax.bootstrap(fits, 8),
        "study": ladjax.simulate(sparse_normal.generate, candidates, keep_scores=True, **options),
    }
