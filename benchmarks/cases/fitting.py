"""Fitting, with compile time included."""

import numpy as np

import ladjax
from benchmarks.measure import Measurement, first_call, peak_megabytes, speed_up, timed
from benchmarks.workloads import shared_file


def mixtures() -> list[Measurement]:
    from sklearn.mixture import GaussianMixture

    x = ladjax.read_table(shared_file("data/shapley/x_perm.csv")).to_numpy()[:4000]
    sizes = range(1, 11)
    fits, seconds, compiling = first_call(
        lambda: ladjax.fit([ladjax.models.GaussianMixture(k) for k in sizes], x)
    )
    options = {"n_init": 50, "tol": 1e-5, "max_iter": 1000, "random_state": 0}
    theirs, peer_seconds = timed(lambda: [GaussianMixture(k, **options).fit(x) for k in sizes])
    advantage = -fits.losses.sum(axis=0) - [len(x) * model.score(x) for model in theirs]
    # Our prior costs a little likelihood, which scikit-learn's plain EM does not pay.
    if advantage.min() < -10:
        raise RuntimeError(f"Our log-likelihoods trail scikit-learn's: {advantage.round(1)}")
    details = {"log_likelihood_advantage": advantage.round(1).tolist()}
    work = "Shapley mixtures, k = 1..10, cold"
    return [
        speed_up(
            work,
            "scikit-learn",
            seconds,
            peer_seconds,
            at_least=3,
            compile_seconds=compiling,
            details=details,
        )
    ]


def regressions() -> list[Measurement]:
    import statsmodels.api as sm

    rng, replicates, n = np.random.default_rng(0), 10_000, 500
    x = rng.normal(size=(replicates * n, 5))
    y = (rng.logistic(size=len(x)) < x @ [1, -0.5, 0.25, 0, 0]).astype(float)
    labels = np.repeat(np.arange(replicates), n)
    model = ladjax.models.Glm("bernoulli", range(5))
    fits, seconds, compiling = first_call(
        lambda: ladjax.fit(model, (x, y), by=labels, baselines=False)
    )

    def loop() -> list[float]:
        designs = np.column_stack([np.ones(len(x)), x]).reshape(replicates, n, -1)
        pairs = zip(y.reshape(replicates, n), designs, strict=True)
        return [
            sm.Logit(*pair, check_rank=False).fit(disp=0, skip_hessian=True).llf for pair in pairs
        ]

    theirs, peer_seconds = timed(loop)
    np.testing.assert_allclose(-n * fits.mean_loss[:, 0], theirs, rtol=1e-9)
    work = "10,000 logistic regressions, cold"
    return [
        speed_up(work, "statsmodels", seconds, peer_seconds, at_least=5, compile_seconds=compiling)
    ]


def admixture() -> list[Measurement]:
    genotypes = ladjax.read_genotypes(shared_file("data/genotypes/brooktrout.txt"))
    reference = ladjax.read_table(shared_file("reference/trout_structure.csv"), ["k", "mean_loss"])
    candidates = [ladjax.models.Admixture(k) for k in range(1, 11)]
    fits, seconds, compiling = first_call(lambda: ladjax.fit(candidates, genotypes))
    mean, error = fits.losses.mean(axis=0), fits.integration_error
    if (mean[reference["k"].astype(int) - 1] > reference["mean_loss"] + 0.01).any():
        raise RuntimeError(f"Our fits are worse than STRUCTURE's: {mean.round(4)}")
    if (np.diff(mean) > 2 * np.hypot(error[1:], error[:-1])).any():
        raise RuntimeError(f"The mean loss rises with k: {mean.round(4)}")
    work, details = (
        "Brook trout, k = 1..10, cold",
        {"mean_loss": mean.tolist(), "integration_error": error.tolist()},
    )
    # STRUCTURE cannot be installed with pip, so its time was not taken in this run.
    return [
        Measurement(
            work,
            "STRUCTURE at k = 10: 238 s",
            seconds,
            "s",
            at_most=238,
            compile_seconds=compiling,
            details=details,
        ),
        Measurement(work, "", peak_megabytes(), "MB", at_most=2000),
    ]
