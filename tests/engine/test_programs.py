"""Compiled programs: bounded in memory, kept on disk, and never stale."""

import json
import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.stages import Lowered
from numpy.testing import assert_allclose, assert_array_equal

import ladjax
from ladjax import models
from ladjax.engine import kept, programs
from ladjax.engine.digests import differentiable
from ladjax.engine.programs import Program, clear_programs, compiling_ahead
from ladjax.fitting.held_out import Fitted
from tests.helpers import run_python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")


@Program
def doubled(values):
    return jnp.sin(values) * 2


@pytest.fixture
def folder(compilations, tmp_path, monkeypatch):
    monkeypatch.delenv("LADJAX_NO_CACHE")
    monkeypatch.setenv("LADJAX_CACHE_DIR", str(tmp_path))
    return tmp_path / "programs"


def as_a_new_process(length=3):
    clear_programs()
    assert_allclose(doubled(np.ones(length, np.float32)), 2 * np.sin(1), rtol=1e-6)


def test_a_program_is_compiled_once_and_kept_privately(folder, compilations):
    as_a_new_process()
    as_a_new_process()
    assert compilations == ["jit(doubled)"]
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


@pytest.mark.parametrize(
    "change",
    ["source", "processor", "setting", "flags", "cut", "flipped", "empty", "writable", "moved"],
)
def test_code_that_is_in_doubt_is_compiled_again(change, folder, compilations, monkeypatch):
    as_a_new_process()
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    if change == "source":
        monkeypatch.setattr(programs, "LIBRARY_DIGEST", "edited")
    elif change == "processor":
        monkeypatch.setattr(programs, "platform_description", lambda device: "another")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    elif change == "writable":
        entry.chmod(0o666)
    elif change == "moved":
        as_a_new_process(4)
        (other,) = set(folder.iterdir()) - {entry}
        other.replace(entry)
    elif change != "setting":
        flipped = content[:999] + bytes([content[999] ^ 1]) + content[1000:]
        entry.write_bytes({"cut": content[:-9], "flipped": flipped, "empty": b""}[change])
    compilations.clear()
    with jax.default_matmul_precision("highest" if change == "setting" else None):
        as_a_new_process()
        as_a_new_process()
    assert compilations == ["jit(doubled)"]


@pytest.mark.parametrize("trouble", ["off", "shared", "a file", "full", "deleted"])
def test_a_folder_that_cannot_be_used_only_costs_time(trouble, folder, compilations, monkeypatch):
    if trouble == "off":
        monkeypatch.setenv("LADJAX_NO_CACHE", "1")
    if trouble == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    if trouble == "a file":
        folder.touch()
    if trouble in ("full", "deleted"):

        def fail(path, content):
            if trouble == "deleted":
                path.unlink()
                folder.rmdir()
            raise OSError(28, "No space left on device")

        monkeypatch.setattr(Path, "write_bytes", fail)
    as_a_new_process()
    as_a_new_process()
    assert len(compilations) == 2
    assert not list(folder.glob("*"))


def test_the_folder_drops_what_was_unused_for_longest(folder, monkeypatch):
    monkeypatch.setattr(kept, "MOST_BYTES", 4200)
    keys = [letter * 64 for letter in "abcde"]
    for second, key in enumerate(keys[:4], 1):
        kept.write(key, bytes(1000))
        os.utime(folder / key, (second, second))
    (folder / "thesis.py").write_bytes(bytes(9000))
    os.utime(folder / "thesis.py", (0, 0))
    assert kept.read(keys[0]) == bytes(1000)
    kept.write(keys[4], bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == [keys[0], *keys[2:], "thesis.py"]


def test_code_is_never_kept_under_the_digest_of_an_earlier_call(folder, x64):
    scale, x = [1.0], np.arange(4.0)
    model = models.Custom("scaled", lambda _, row: scale[0] * row, {})
    fits, fitter = ladjax.fit(model, x), model.fitter(x)
    scale[0] = 100.0
    assert_allclose(fits.losses_on(x).losses[:, 0], 100 * x)
    # As on a worker whose module has other globals than the client's.
    assert_allclose(Fitted(fitter, {}).on(x[:3], None)[0], 100 * x[:3])
    scale[0] = 1.0
    assert_allclose(fits.losses_on(x).losses[:, 0], x)
    clear_programs()
    assert_allclose(Fitted(fitter, {}).on(x[:3], None)[0], x[:3])


def test_a_rule_counts_where_there_is_only_forward_mode():
    def with_slope(slope):
        @jax.custom_jvp
        def same(value):
            return value

        same.defjvp(lambda at, along: (at[0], slope * along[0]))
        return lambda value: same(jax.lax.while_loop(lambda v: v > 9, jnp.sqrt, value))

    assert len({differentiable(with_slope(slope), 1.0)[0] for slope in (1.0, 2.0, 1.0)}) == 2


@pytest.mark.slow
def test_a_loss_with_only_forward_mode_has_no_fallback():
    def loss(params, row):
        return jnp.abs(row - jax.lax.while_loop(lambda v: v > 9, jnp.sqrt, params.sum()))

    with pytest.warns(ladjax.LadjaxWarning, match="did not converge"):
        fits = ladjax.fit(models.Custom("kink", loss, np.ones(1)), np.arange(7.0) ** 1.1)
    assert fits.params[0] == pytest.approx(3**1.1, abs=0.01)
    with pytest.raises(ladjax.InputError, match=r"Model 'wide'.*Reverse-mode"):
        ladjax.fit(models.Custom("wide", loss, np.ones(4)), np.arange(7.0))


@on_linux
@pytest.mark.parametrize("limit", ["MOST_PROGRAMS", "_SPARE_MAPS"])
def test_the_table_gives_back_its_memory_maps(limit, compilations, monkeypatch):
    def maps_after(lengths):
        for length in lengths:
            doubled(np.ones(length))
        return Path("/proc/self/maps").read_text().count("\n")

    before = maps_after([1])
    growth = maps_after(range(2, 12)) - before
    monkeypatch.setattr(programs, limit, 5 if limit == "MOST_PROGRAMS" else 2**40)
    assert maps_after(range(12, 52)) - before < growth


def test_a_new_n_compiles_nothing_and_changes_nothing(compilations):
    rng, candidates = np.random.default_rng(0), models.glm_candidates("gaussian", range(2))
    for n in (130, 131, 200, 256, 17):
        x, y = rng.normal(size=(n, 2)), rng.normal(size=n)
        fits = ladjax.fit(candidates, (x, y))
        with warnings.catch_warnings(action="ignore", category=ladjax.LadjaxWarning):
            assert ladjax.compare(fits, delta=0.1).n == n
        design = np.column_stack([np.ones(n), x])
        squares = (y - design @ np.linalg.lstsq(design, y)[0]) ** 2
        expected = (np.log(2 * np.pi * squares.mean()) + squares / squares.mean()) / 2
        assert_allclose(fits.losses[:, 2], expected, rtol=1e-12)
        assert n == 130 or not compilations
        compilations.clear()


@pytest.mark.slow
def test_nor_does_it_for_a_small_custom_model(compilations):
    model = models.Custom("mean", lambda centre, x: (x - centre) ** 2, 0.0)
    for n in (300, 305, 400, 500):
        x = np.random.default_rng(n).normal(size=n)
        assert_allclose(ladjax.fit([model], x).params["mean"], x.mean(), atol=1e-6)
    assert compilations.count("jit(fit_stage)") == 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_compare_runs_with_jit_disabled():
    losses = np.random.default_rng(0).normal([1.0, 0.0, 0.5, 2.0], size=(200, 4))
    run = partial(ladjax.compare, losses, complexity=[1, 2, 2, 3], delta=[0.05, 0.9], draws=64)
    with jax.disable_jit():
        eager = run()
    assert_allclose(eager.scores, run().scores, atol=1e-5)


DEFAULTS = {
    "constant": 1.0,
    "array": 1.0,
    "helper": 1.0,
    "rule": 1.0,
    "init": 1.0,
    "optimiser": 1.0,
}
DEFAULTS |= {"curve": 1.0, "callback": 1.0}


def edited_results(edit):
    """Each number depends on some entries of `edit`, which the functions read each time."""
    x = np.linspace(0, 1, 20)

    @jax.custom_jvp
    def square(value):
        return value**2

    square.defjvp(lambda at, along: (at[0] ** 2, 2 * (at[0] + 1 - edit["rule"]) * along[0]))

    def helper(value):
        return jnp.sin(value) if edit["helper"] == 1 else jnp.cos(value)

    def loss(centre, row):
        shifts = np.arange(2000.0) * (np.arange(2000) == 999) * edit["array"]
        return square(row * edit["constant"] + jnp.sum(shifts) / 999 + helper(row) - centre)

    def called_back(trial):
        value, shape = edit["callback"], jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(
            lambda _: np.float64(value), shape, trial.bias, vmap_method="sequential"
        )

    def results():
        stepwise = optax.sgd(lambda step: 0.01 * edit["optimiser"])
        candidates = [
            models.Custom("newton", loss, 0.0),
            models.Custom(
                "sgd", loss, lambda *_: jnp.array(edit["init"]), optimiser=stepwise, max_steps=3
            ),
        ]
        curve = models.Curve("curve", mean, {"slope": 1.0})
        with warnings.catch_warnings(action="ignore", category=ladjax.LadjaxWarning):
            fitted = list(map(float, ladjax.fit(candidates, x).params.values()))
            fitted.append(float(ladjax.fit(curve, (x, x**2), baselines=False).params[0]["slope"]))
            options = {
                "n": 9,
                "replicates": 2,
                "delta": 1,
                "methods": ["aic"],
                "generator": "numpy",
            }
            study = ladjax.simulate(
                lambda rng, n: rng.random(n),
                [models.SparseNormal([])],
                measures={"m": called_back},
                **options,
            )
        return [*fitted, float(study.measures["m"][0])]

    def mean(params, x):
        return params["slope"] * x * edit["curve"]

    return results


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_an_edit_gives_what_an_empty_cache_gives(tmp_path):
    def in_a_process(edits, **environment):
        code = f"""
from tests.engine.test_programs import DEFAULTS, edited_results
results, found = edited_results(edit := dict(DEFAULTS)), []
for part in {edits}:
    edit |= DEFAULTS | {{part: 1.5}}
    found.append(results())
    if {"LADJAX_NO_CACHE" in environment}:
        __import__("ladjax.engine.programs").engine.programs.clear_programs()
print(found)"""
        environment = os.environ | {"LADJAX_CACHE_DIR": str(tmp_path)} | environment
        return json.loads(run_python(code, env=environment, cwd=Path(__file__).parents[2]))

    (original,) = in_a_process(["nothing"])
    fresh = in_a_process(list(DEFAULTS), LADJAX_NO_CACHE="1")
    assert all(not np.allclose(result, original) for result in fresh)
    assert_array_equal(in_a_process(["nothing", *DEFAULTS]), [original, *fresh])


@pytest.mark.slow
@pytest.mark.parametrize("n_models", [3, 40])
def test_a_second_script_compiles_nothing_and_imports_little(n_models, tmp_path):
    code = f"""
import sys, jax, numpy as np, ladjax
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
losses = np.random.default_rng(0).normal(np.arange({n_models}), size=(500, {n_models}))
result = ladjax.compare(losses, n_params=range({n_models}), delta=0.1, sampler="shared")
assert not {{"pandas", "scipy.stats", "chex", "optax", "formulaic"}} & set(sys.modules)
print(sum("backend_compile" in event for event in compiled), result.mean_draws.sum())"""
    environment = os.environ | {"LADJAX_CACHE_DIR": str(tmp_path)}
    first, second = (run_python(code, env=environment).split() for _ in range(2))
    assert int(first[0]) > int(second[0]) == 0
    assert first[1] == second[1]


def test_a_fingerprinted_function_can_be_traced_as_any_other():
    known = differentiable(jnp.sin, 1.0)[0]
    assert jax.eval_shape(known, np.ones(2)).shape == (2,)
    assert known.is_current()


def test_a_waiting_thread_compiles_the_later_programs(compilations, monkeypatch):
    @Program
    def first(x):
        return x + 1

    @Program
    def second(x):
        return 2 * x

    is_compiling, may_finish, compile = threading.Event(), threading.Event(), Lowered.compile

    def held_up(lowered, *options):
        if not is_compiling.is_set():
            is_compiling.set()
            assert may_finish.wait(60)
            return compile(lowered, *options)
        compiled = compile(lowered, *options)
        may_finish.set()
        return compiled

    monkeypatch.setattr(Lowered, "compile", held_up)
    with ThreadPoolExecutor(1) as pool:
        leader = pool.submit(first, np.ones(3, np.float32))
        assert is_compiling.wait(60)
        found = compiling_ahead(lambda: second(first(np.arange(3, dtype=np.float32))))
    assert (found.tolist(), leader.result().tolist()) == ([2, 4, 6], [2, 2, 2])
    assert compilations == ["jit(second)", "jit(first)"]
