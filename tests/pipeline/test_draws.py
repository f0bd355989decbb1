"""The samplers, against each other and against closed forms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ladjax
from tests.helpers import N_PARAMS, assert_alike, run_command, slow, sparse_normal_losses

LOSSES = sparse_normal_losses()
OPTIONS = {"n_params": N_PARAMS, "delta": [0.18, 0.2, 0.3]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "draws"), [("full", 256), ("full", 1000), ("diagonal", 256)]
)
@pytest.mark.exhaustive
def test_sobol_is_unbiased_independent_and_more_accurate(covariance, draws):
    options, count = OPTIONS | {"covariance": covariance}, 1024
    exact = ladjax.compare(LOSSES, draws=1_000_000, **options)
    copies = np.broadcast_to(LOSSES, (count, 500, 7))
    swept = ladjax.sweep(copies, draws=draws, sampler="sobol", **options)
    spread = swept.scores.std(axis=0)
    noisy = spread > 0.002
    assert noisy.sum() >= 4
    assert (
        abs(swept.scores.mean(axis=0) - exact.scores)
        <= 4 * np.hypot(spread / np.sqrt(count), exact.mcse) + 1e-5
    ).all()
    assert (spread < exact.mcse * np.sqrt(1_000_000 / draws))[noisy].all()
    assert (spread < swept.mcse.mean(axis=0))[noisy].all()
    series = swept.scores[:, noisy][:, 0]
    assert abs(np.corrcoef(series[1:], series[:-1])[0, 1]) < 4 / np.sqrt(count)

    singles = [
        ladjax.compare(LOSSES, draws=draws, sampler="sobol", seed=seed, **options)
        for seed in range(8)
    ]
    assert_allclose(singles[0].scores, swept.scores[0], atol=1.001 / draws)
    reported = np.sqrt(np.mean([single.mcse**2 for single in singles], axis=0))
    assert_allclose(reported[noisy], spread[noisy], rtol=4 / np.sqrt(2 * 8 * 31))


# The thermal data are sorted by temperature.
@pytest.mark.filterwarnings("ignore:.*has a heavy tail")
@pytest.mark.filterwarnings("ignore:The differences in loss depend on the order")
@pytest.mark.parametrize("name", ["thermal", slow("trout")])
@pytest.mark.parametrize(
    ("variant", "options"),
    [("soft", {}), slow("hard", {"within": "hard"}), slow("diagonal", {"covariance": "diagonal"})],
)
def test_bartlett_scores_match_the_authors_code(shared, name, variant, options):
    reference = json.loads((shared / "reference/scores.json").read_text())[name]
    given = {key: reference[key] for key in ("n_params", "complexity", "delta")}
    losses = ladjax.read_losses(shared / reference["file"])
    result = ladjax.compare(losses, draws=40_000, sampler="bartlett", **given, **options)
    # Theirs have as many draws, and so the same error. They are rounded to four places.
    assert (abs(result.scores - reference[variant]) <= 4 * np.sqrt(2) * result.mcse + 2e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.filterwarnings("ignore:.*parameters for 12 observations")
@pytest.mark.exhaustive
def test_bartlett_agrees_with_the_t_where_its_tails_are_heavy(covariance):
    options = OPTIONS | {"covariance": covariance, "draws": 100_000, "delta": [0.1, 0.4, 0.8]}
    joint, direct = (
        ladjax.compare(LOSSES[:12], sampler=sampler, **options)
        for sampler in ("bartlett", "random")
    )
    assert ((joint.scores > 0.05) & (joint.scores < 0.95)).sum() >= 6
    assert (abs(joint.scores - direct.scores) <= 4 * np.hypot(joint.mcse, direct.mcse)).all()
    mean, strength, scale, df = joint.posterior
    shape = scale / (strength * (df - 6))
    standard = (joint.mean_draws - mean) / np.sqrt(np.diag(shape))
    assert_alike(standard, stats.t(15).cdf)
    assert stats.kstest(standard[:, 0], "norm").pvalue < 1e-6
    if covariance == "full":
        centred = joint.mean_draws - mean
        assert_alike((centred @ np.linalg.inv(shape) * centred).sum(axis=1) / 7, stats.f(7, 15).cdf)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_bartlett_on_every_entry_point(lowers_for_cuda, tmp_path):
    lowers_for_cuda("draws_stage", "scores_stage")
    options = OPTIONS | {"sampler": "bartlett", "draws": 500}
    single = ladjax.compare(LOSSES, **options)
    assert "500 Bartlett draws" in str(single)
    shared_noise = np.random.default_rng(1).normal(1e9, 1e8, size=(500, 1))
    copies = np.broadcast_to(LOSSES + shared_noise, (6, 500, 7))
    swept = ladjax.sweep(copies, **options)
    assert (abs(swept.scores - single.scores) <= 4 * np.hypot(swept.mcse, single.mcse)).all()
    assert len(np.unique(swept.within_factor[:, 4])) == 6
    assert_allclose(ladjax.sweep(copies, chunk_size=1, **options).scores, swept.scores, atol=1e-6)
    assert_allclose(ladjax.sweep([LOSSES], **options).scores[0], single.scores, atol=1e-5)

    joint, direct = (
        ladjax.bootstrap(LOSSES, 6, **options | {"sampler": name})
        for name in ("bartlett", "random")
    )
    assert 0 < abs(joint.scores - direct.scores).max() <= 4 * np.sqrt(2 * 0.25 / 500)
    design = {"n": 50, "methods": ["lad_soft", "lad_hard", "lad_diag"], "keep_scores": True}
    joint, direct = (
        ladjax.studies.sparse_normal.brier(6, sampler=name, **design)
        for name in ("bartlett", "random")
    )
    assert 0 < abs(joint.scores - direct.scores).max() <= 4 * np.sqrt(2 * 0.25 / 1000)

    np.save(tmp_path / "losses.npy", LOSSES)
    flags = "--n-params", "2,2,3,3,3,5,6", "--delta", "0.18,0.2,0.3", "--draws", 500, "--json"
    done = run_command("compare", tmp_path / "losses.npy", "--sampler", "bartlett", *flags)
    assert_allclose(json.loads(done.stdout)["scores"], single.scores)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_bartlett_with_more_models_than_are_unrolled():
    losses = np.random.default_rng(0).normal(size=(60, 40))
    result = ladjax.compare(losses, n_params=np.arange(40), delta=1, sampler="bartlett", draws=3001)
    mean, strength, scale, df = result.posterior
    standard = (result.mean_draws - mean) / np.sqrt(np.diag(scale) / (strength * (df - 39)))
    assert standard.shape == (3001, 40)
    assert_alike(standard, stats.t(63).cdf)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.filterwarnings("ignore:.*parameters for 12 observations")
@pytest.mark.exhaustive
def test_shared_draws_are_unbiased_where_the_tails_are_heavy(covariance):
    options = OPTIONS | {"covariance": covariance, "delta": [0.1, 0.4, 0.8]}
    exact = ladjax.compare(LOSSES[:12], draws=1_000_000, **options)
    copies = np.broadcast_to(LOSSES[:12], (256 * 64, 12, 7))
    scores = ladjax.sweep(copies, draws=50, sampler="shared", **options).scores
    blocks = scores.reshape(256, 64, 3, 7).mean(axis=1)
    error = np.hypot(stats.sem(blocks), exact.mcse)
    assert (abs(blocks.mean(axis=0) - exact.scores) <= 4 * error + 1e-6).all()

    single = ladjax.compare(LOSSES[:12], draws=2**15, sampler="shared", **options)
    mean, strength, scale, df = single.posterior
    shape, centred = scale / (strength * (df - 6)), single.mean_draws - mean
    assert_alike(centred / np.sqrt(np.diag(shape)), stats.t(15).cdf)
    if covariance == "full":
        assert_alike((centred @ np.linalg.inv(shape) * centred).sum(axis=1) / 7, stats.f(7, 15).cdf)


@pytest.mark.slow
def test_shared_draws_depend_on_the_seed_and_the_index_alone(lowers_for_cuda):
    lowers_for_cuda("draws_stage", "scores_stage")
    stack, options = (
        sparse_normal_losses(replicates=150),
        OPTIONS | {"sampler": "shared", "draws": 256},
    )
    whole = ladjax.sweep(stack, **options)
    for count, chunk_size in ((150, 37), (70, 1)):
        part = ladjax.sweep(stack[:count], chunk_size=chunk_size, **options)
        assert_allclose(part.within_factor, whole.within_factor[:count], atol=1e-5)
        assert_allclose(part.scores, whole.scores[:count], atol=1.001 / 256)

    singles = [ladjax.compare(stack[0], seed=seed, **options) for seed in range(40)]
    assert_allclose(singles[0].within_factor, whole.within_factor[0], atol=1e-5)
    spread = np.std([single.scores for single in singles], axis=0, ddof=1)
    reported, noisy = np.mean([single.mcse for single in singles], axis=0), spread > 0.002
    assert noisy.sum() >= 3
    assert_allclose(reported[noisy], spread[noisy], rtol=4 / np.sqrt(2 * 39))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sharing_adds_under_one_percent_to_the_variance_of_a_studys_mean():
    stack, options = (
        sparse_normal_losses(replicates=64),
        OPTIONS | {"sampler": "shared", "draws": 192},
    )
    scores = ladjax.sweep(np.tile(stack, (100, 1, 1)), **options).scores.reshape(100, 64, 3, 7)
    # The blocks hold the same data, so their means differ by the shared points' error alone.
    from_points = scores.mean(axis=1).var(axis=0, ddof=1)
    from_data = scores.var(axis=1, ddof=1).mean(axis=0) / 64
    unsettled = from_data > 0.1**2 / 64
    assert unsettled.sum() >= 6
    assert (from_points < 0.01 * from_data)[unsettled].all()
