import importlib
import os
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import ladjax
from ladjax import models
from ladjax.studies import sparse_normal
from tests.helpers import DATA, NAMES, assert_lowers_for_cuda

collect_ignore = ["notebooks.py"]  # It has no examples, and needs the docs extra.

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A docstring's example has no other way to be marked."""
    for item in items:
        if item.name.endswith(".mixture_posterior"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference answers, which is not part of the repository."""
    folder = Path(os.environ.get("LADJAX_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "reference").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"No reference data in {folder}. Set LADJAX_SHARED to its folder.")
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by a function's name whenever XLA compiles."""
    seen = []

    def record(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    yield seen
    jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def lowers_for_cuda(monkeypatch):
    """Name kernels; each must be called in the test, and lower for CUDA with those arguments."""
    calls = {}

    def watch(module_name, *names):
        module = importlib.import_module(module_name)
        for name in names:
            kernel, calls[name] = getattr(module, name), {}

            def recording(*arguments, name=name, kernel=kernel):
                calls[name][jax.tree.structure(arguments)] = kernel, *arguments
                return kernel(*arguments)

            monkeypatch.setattr(module, name, recording)

    yield watch
    for name, kinds in calls.items():
        assert kinds, f"{name} was never called"
        with jax.enable_x64(True):
            for call in kinds.values():
                assert_lowers_for_cuda(*call)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Linux allows a process 65,530 memory maps, and the programs of a whole run need more."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()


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
