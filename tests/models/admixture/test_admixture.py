import itertools
import json
import shutil
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ladjax
from ladjax import InputError, LadjaxWarning, models
from tests.helpers import assert_lowers_for_cuda, run_command


def simulate(n, loci, alleles, alpha, seed=0, spread=1.0):
    """Genotypes, their parameters, and the true ancestries."""
    rng = np.random.default_rng(seed)
    frequencies = (
        rng.dirichlet(np.full(alleles, spread), size=(loci, len(alpha))) * 0.98 + 0.02 / alleles
    )
    ancestry = rng.dirichlet(alpha, n)
    chances = np.einsum("ik,lka->ila", ancestry, frequencies).cumsum(axis=2)
    genotypes = (rng.random((n, loci, 2, 1)) > chances[:, :, None, :-1]).sum(axis=3)
    return genotypes, {"frequencies": list(frequencies), "alpha": np.array(alpha)}, ancestry


def chances_of_copies(genotype, params):
    """(copies, k), leaving out those that are missing."""
    return np.array(
        [
            params["frequencies"][locus][:, a]
            for locus, pair in enumerate(genotype)
            for a in pair
            if a >= 0
        ]
    )


def exact_loss(genotype, params):
    """The sum over every assignment of copies to populations."""
    chances, alpha = chances_of_copies(genotype, params), params["alpha"]
    total = 0.0
    for origins in itertools.product(range(len(alpha)), repeat=len(chances)):
        moment = special.poch(alpha, np.bincount(origins, minlength=len(alpha))).prod()
        total += moment * np.prod([chances[copy, origin] for copy, origin in enumerate(origins)])
    return -np.log(total / special.poch(alpha.sum(), len(chances)))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [[0.7, 0.2, 1.5], [0.02, 0.05, 0.01], [1.0]])
def test_small_cases_match_the_exact_sum(alpha):
    genotypes, params, _ = simulate(40, 3, 4, alpha)
    genotypes[0, 0], genotypes[1, 1, 0], genotypes[2] = -1, -1, -1
    fits = ladjax.fit(models.Admixture(len(alpha), params=params, n_alleles=4), genotypes)
    exact = np.array([exact_loss(genotype, params) for genotype in genotypes])
    assert_allclose(fits.losses[:, 0], exact, atol=0.02)
    assert abs(fits.losses.mean() - exact.mean()) < 4 * fits.integration_error[0] + 1e-5 < 0.01
    assert fits.n_params.tolist() == [len(alpha) * (3 * 3 + 1)]
    seen = [len(set(locus[locus >= 0])) for locus in genotypes.swapaxes(0, 1)]
    assert fits.noise == pytest.approx(((genotypes >= 0).sum(axis=2) @ np.log(seen)).mean())


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [[0.6, 1.3], [0.05, 0.1]])
@pytest.mark.exhaustive
def test_eighty_loci_match_quadrature(alpha):
    genotypes, params, _ = simulate(100, 80, 2, alpha)
    model = models.Admixture(2, params=params, n_alleles=2)
    fits = ladjax.fit(model, genotypes)
    # The integrand is a polynomial of degree 160, so this rule is exact.
    nodes, weights = special.roots_jacobi(100, alpha[1] - 1, alpha[0] - 1)
    q = np.array([1 + nodes, 1 - nodes]) / 2
    joint = np.array(
        [np.log(chances_of_copies(one, params) @ q).sum(axis=0) for one in genotypes]
    ) + np.log(weights / weights.sum())
    exact = -special.logsumexp(joint, axis=1)
    assert_allclose(fits.losses[:, 0], exact, atol=0.03)
    assert abs(fits.losses.mean() - exact.mean()) < 4 * fits.integration_error[0] < 0.01
    assert_allclose(
        model.ancestry(params, genotypes), special.softmax(joint, axis=1) @ q.T, atol=0.005
    )
    assert len(ladjax.plots.ancestry(fits, "k=2", populations=np.arange(100) // 50).patches) == 2


@pytest.mark.slow
def test_structures_estimates_give_the_reference_losses(shared, tmp_path):
    for path in (shared / "data/structure_results").glob("trout_K*"):
        shutil.copy(path, tmp_path)
    worse = (
        (tmp_path / "trout_K2_f")
        .read_text()
        .replace("-138336.1", "-999999.9")
        .replace("0.6470", "9.0")
    )
    (tmp_path / "worse_f").write_text(worse)
    done = run_command(
        "fit",
        "admixture",
        shared / "data/genotypes/brooktrout.txt",
        "--structure",
        tmp_path,
        "--tau",
        0.01,
        "--json",
    )
    content, reference = (
        json.loads(done.stdout),
        pd.read_csv(shared / "reference/trout_structure.csv"),
    )
    assert content["n_params"] == list(81 * reference["k"])
    assert_allclose(
        content["mean_loss"] - 81 * reference["k"] / (2 * 8454),
        reference["mean_loss"],
        rtol=0,
        atol=0.01,
    )
    assert "1 row(s) per individual" in " ".join(done.stderr.split())


@pytest.mark.filterwarnings("ignore:.*too many for the correction")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "loci", "alleles", "spread"), [(600, 10, 10, 0.3), (200, 200, 2, 0.7)]
)
@pytest.mark.exhaustive
def test_three_populations_are_found(n, loci, alleles, spread):
    genotypes, truth, _ = simulate(n, loci, alleles, [0.3, 0.2, 0.25], spread=spread)
    fits = ladjax.fit(
        [models.Admixture(k, restarts=2, n_alleles=alleles) for k in range(1, 5)], genotypes
    )
    assert fits.converged.all()
    result = ladjax.compare(fits, tau=[0.02, 0.05, 0.1, 0.15])
    assert [result.selected(delta) for delta in result.delta] == [["k=3"]] * 4
    ours, true = (np.hstack(params["frequencies"]) for params in (fits.params["k=3"], truth))
    error = min(
        np.sqrt(np.mean((ours[list(order)] - true) ** 2))
        for order in itertools.permutations(range(3))
    )
    # Twice the error that there would be if every copy's origin were known.
    assert error < 2 * np.sqrt(np.mean(true * (1 - true)) / (2 * n / 3))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_held_out_losses_find_one_population_without_a_word(capfd):
    genotypes = simulate(120, 10, 8, [1.0])[0]
    candidates = [models.Admixture(k, restarts=1, n_alleles=8) for k in (1, 2, 3)]
    result = ladjax.compare(ladjax.fit(candidates, genotypes, folds=3), delta=0.05)
    assert result.selected(0.05) == ["k=1"]
    assert capfd.readouterr().err == ""


def test_integration_error_warns_only_when_it_matters():
    losses = np.random.default_rng(0).normal([1.0, 0.0], size=(1000, 2))
    table = ladjax.LossTable(
        ["k=1", "k=2"], losses, np.array([1, 2]), integration_error=np.array([0, 0.1])
    )
    assert not ladjax.compare(table, delta=0.3).caveats
    assert not ladjax.compare(
        replace(table, integration_error=np.array([0, 1e-4])), delta=1
    ).caveats
    with pytest.warns(LadjaxWarning, match="integration error.*could change the selection"):
        ladjax.compare(table, delta=0.9)


@pytest.mark.slow
def test_the_fitter_lowers_for_cuda(x64):
    genotypes = simulate(40, 3, 4, [1.0, 1.0])[0]
    fitter = models.Admixture(2).fitter(genotypes)
    assert_lowers_for_cuda(fitter.fit, jax.random.key(0), genotypes, np.ones(40))


@pytest.mark.parametrize(
    ("data", "message"),
    [(np.ones((5, 3)), "read_genotypes"), (np.full((5, 3, 2), [1, -9]), "code -9")],
)
def test_other_data_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        ladjax.fit(models.Admixture(2), data)
