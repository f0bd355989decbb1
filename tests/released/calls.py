"""Seeded calls on the public interface, each giving a dict of arrays."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import ladjax
from ladjax import core, models

DRAWS = 200


def noise(seed, *shape):
    """Roughly normal multiples of 1/64, the same bits everywhere: checkpoints hash their input."""
    words = np.random.PCG64(seed).random_raw((4, *shape)) >> np.uint64(58)
    return (words.astype(float).sum(axis=0) - 126) / 32


STACK = noise(0, 8, 120, 5) + 2 * noise(1, 8, 120, 1) + np.array([14, 12, 11, 10, 10]) / 16
WIDE = noise(2, 2, 150, 30) + np.arange(30)[::-1] / 64
GROUPS = np.arange(120) ** 2 // 400
X = noise(3, 160, 3) @ np.array([[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]])
SIGNAL = X @ [0.75, -0.25, 0]
RESPONSES = {
    "gaussian": SIGNAL + noise(4, 160),
    "bernoulli": 1.0 * (SIGNAL + 1.5 * noise(5, 160) > 0),
    "poisson": np.round(np.exp(1 + SIGNAL / 2 + noise(6, 160) / 4)),
    "negative_binomial": np.round(np.exp(1 + SIGNAL / 2 + 0.75 * noise(7, 160))),
}
SCORING = {"n_params": [1, 2, 2, 3, 4], "delta": [0.2, 0.0, 0.1], "draws": DRAWS, "seed": 3}
SERIES = (STACK[0] + np.roll(STACK[0], 1, axis=0)) / 2
NORMALS = [models.SparseNormal(free) for free in ([], [0], [0, 1])]
VARIANTS = {
    "default": {},
    "sobol": {"sampler": "sobol"},
    "diagonal_hard": {"covariance": "diagonal", "within": "hard", "log_likelihood": True},
    "scaled_tau": {"prior": "scaled", "delta": None, "tau": [0.05, 0.1], "noise": 3.0},
    "own_grid": {"delta": None, "temperature": 4.0, "prior": ladjax.Prior(mean=1, df=9.5)},
}


def fields(result, *names):
    found = {name: getattr(result, name) for name in names}
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def compare(losses=STACK[0], **options):
    result = ladjax.compare(losses, **SCORING | options)
    kept = fields(result, "scores", "delta", "tau", "mean_loss", "mcse", "plugin_probabilities")
    return kept | {"mean_draws": result.mean_draws[:20], "scale": result.posterior.scale}


def replicates(result):
    return fields(result, "scores", "original_scores", "delta", "tau", "mean_loss", "within_factor")


def sweep(stack=STACK, **options):
    return replicates(ladjax.sweep(stack, **SCORING | options))


def bootstrap(**options):
    return replicates(ladjax.bootstrap(STACK[0], 8, **SCORING | options))


def subsets(family):
    return models.glm_candidates(family, range(3), subsets="all")


def refit(**options):
    data, scoring = (X, RESPONSES["bernoulli"]), {"delta": [0.01, 0.1], "draws": DRAWS}
    return replicates(ladjax.bootstrap(subsets("bernoulli"), 8, data=data, **scoring | options))


def generate(key, n):
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (n, 3))
    return x, x @ jnp.array([0.8, -0.3, 0.0]) + jax.random.normal(y_key, (n,))


def coin(trial):
    return jax.random.uniform(trial.key, trial.bias.shape) * (
        trial.params[1]["coefficients"][1] > 0
    )


def simulate(**options):
    design = {
        "n": [40, 90],
        "replicates": 8,
        "delta": [0.01, 0.1],
        "true_losses": np.log([1.73, 1.09, 1.64, 1.73, 1, 1.09, 1.64, 1]) / 2,
        "methods": ["lad_soft", "lad_hard", "lad_diag", "aic", "bic", "one_se", coin],
        "keep_scores": True,
        "draws": DRAWS,
        "seed": 5,
    }
    study = ladjax.simulate(generate, subsets("gaussian"), **design | options)
    return fields(study, "scores", "mean_score", "target", "failed", "unconverged")


def sparse_normal():
    study = ladjax.studies.sparse_normal.brier(8, n=50, draws=DRAWS, keep_scores=True)
    return fields(study, "scores", "target")


def fit(candidates, data, **options):
    fits = ladjax.fit(candidates, data, seed=2, **options)
    fits = fits[1] if "by" in options else fits
    return fields(fits, "n_params", "effective_params", "noise") | {"losses": fits.losses[:40]}


def glm(family, **options):
    return fit(subsets(family), (X, RESPONSES[family]), **options)


def laplace_like(params, x):
    return jnp.log(params["scale"]) + jnp.sqrt(1 + ((x - params["centre"]) / params["scale"]) ** 2)


def other_families():
    start, positive = {"centre": 0.0, "scale": 1.0}, {"scale": "positive"}
    custom = models.Custom("custom", laplace_like, start, constraints=positive, restarts=2)
    return fit([custom, models.GaussianMixture(2, restarts=4)], X[:, 0] + 4 * (X[:, 2] > 0.5))


def samplers():
    key, scale = jax.random.key(1), np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2.0]])
    with jax.enable_x64(True):
        posterior = core.NormalInverseWishart(np.arange(3.0), 2.0, scale, 6.5)
        draws = {
            "few": core.sample_inverse_wishart(key, 6.5, scale, (5,)),
            "many": core.sample_inverse_wishart(key, 6.5, scale, (9000,))[::1000],
            "wide": core.sample_inverse_wishart(key, 30.0, np.eye(12), (2,)),
            "joint": core.sample_joint(key, posterior, 5).mean,
            "diagonal": core.sample_joint(key, core.diagonal_variant(posterior), 5).mean,
            "mean": core.sample_mean(key, posterior, 5),
            "chi_square": core.sample_chi_square(key, 1.5, (200,)),
        }
    return jax.tree.map(np.asarray, draws)


def answers(**options):
    result = ladjax.compare(SERIES, **SCORING | options)
    intervals = result.summary(simultaneous=True).select_dtypes(float)
    return compare(SERIES, **options) | {
        "intervals": intervals.to_numpy(),
        "probability_within": np.asarray(result.probability_within(0.1)),
        "confidence_set": np.isin(result.names, result.confidence_set(0.1)),
    }


def refit_clusters(**options):
    data, scoring = (X[:120], RESPONSES["gaussian"][:120]), {"tau": [0.05, 0.3], "draws": DRAWS}
    candidates = models.glm_candidates("gaussian", range(3))
    result = ladjax.bootstrap(candidates, 8, data=data, groups=GROUPS, **scoring | options)
    return replicates(result)


def study(generate, candidates, **options):
    """All that a study reports. Chunks of two let an interrupted run share its compilation."""
    usual = {"n": 40, "replicates": 8, "keep_scores": True, "draws": DRAWS, "chunk_size": 2}
    result = ladjax.simulate(generate, candidates, seed=5, **usual | options)
    found = fields(
        result,
        *("n", "scores", "mean_score", "target", "failed", "unconverged", "frequency", "coverage"),
        *("brier", "brier_se", "exact", "size", "true_losses", "true_gaps", "true_gaps_se", "tied"),
    )
    paired = result.differences(result.methods[0])[["difference", "se"]]
    named = result.factors | result.measures | {"differences": paired}
    return found | {name: np.asarray(values) for name, values in named.items()}


def shifted(key, n, effect=0.5, tails="light"):
    draw = jax.random.normal if tails == "light" else jax.random.laplace
    return effect * jnp.array([[1.0, 0.5]]) + draw(key, (n, 2))


def shifted_truth(effect=0.5, tails="light"):
    return effect**2 * np.array([1.25, 0.25, 0]) / 2


def reads_everything(trial, estimate, observed):
    """Weights that change with each part of the trial."""
    held_out, fold = trial.held_out(3)
    by_model = trial.losses.mean(axis=0) + trial.bias - held_out[0] * fold[0] / 4
    shared = estimate(trial.params[-1]) - observed(trial.data) + trial.factors["effect"]
    jitter = jax.random.uniform(trial.key, trial.n_params.shape)
    logits = by_model + shared + jitter - trial.complexity
    return jax.nn.sigmoid(logits[None] - trial.delta[:, None])


def jax_design(**options):
    def own(trial):
        return reads_everything(trial, lambda params: params["mean"][0], lambda data: data[0, 1])

    return study(
        shifted,
        NORMALS,
        design={"effect": [0.25, 0.5], "tails": ["light", "heavy"]},
        delta=[0.02, 0.1],
        true_losses=shifted_truth,
        methods=["lad_soft", own],
        measures={"estimate": lambda trial: trial.params[-1]["mean"][1]},
        **options,
    )


def trial_table(rng, n, effect, tails):
    # NumPy may change its algorithms for other distributions.
    dose, error = rng.random((2, 4, n)).sum(axis=1) - 2
    site = np.array(["a", "b", "c"])[np.arange(n) % 3]
    y = effect * dose + (site == "b") / 2 + (error if tails == "light" else 2 * error**3)
    return pd.DataFrame({"dose": dose, "site": site, "y": y})


def numpy_design(**options):
    def slope(params):
        return params["coefficients"][1]

    def own(trial):
        return reads_everything(trial, slope, lambda data: data["y"][0])

    return study(
        trial_table,
        models.formula_candidates("y ~ dose + site"),
        generator="numpy",
        design=[{"effect": 0.5, "tails": "light"}, {"effect": 1.0, "tails": "heavy"}],
        delta=[0.02, 0.15],
        true_losses="estimate",
        truth_rows=2**16,
        methods=["lad_soft", own],
        measures={"slope": lambda trial: slope(trial.params[-1])},
        **options,
    )


def rivals(generate=shifted, **options):
    methods = ["lad_soft", "plugin", "confidence_set", "one_se", "cv_5", "stacking", "mcs"]
    usual = {"methods": [*methods, "bagged_bic"], "true_losses": shifted_truth()}
    return study(generate, NORMALS, **usual | options)


def moving_average(key, n):
    rows = shifted(key, n + 1)
    return (rows[1:] + rows[:-1]) / 2


def logistic_loss(params, x):
    """Convex in centre / scale and 1 / scale, so there is one optimum."""
    z = (x - params.get("centre", 0.0)) / params["scale"]
    return jnp.log(params["scale"]) + 2 * jnp.logaddexp(z / 2, -z / 2)


def logistic(name, start, **options):
    return models.Custom(name, logistic_loss, start, constraints={"scale": "positive"}, **options)


def custom_study(**options):
    # So tight a tolerance leaves nothing to the choice of optimiser.
    candidates = [
        logistic("centred", {"scale": 1.0}, tolerance=1e-7),
        logistic("free", {"centre": 0.0, "scale": 1.0}, tolerance=1e-7),
    ]
    return study(
        lambda key, n: 0.75 + jax.random.logistic(key, (n,)),
        candidates,
        delta=[0.02, 0.2],
        true_losses=[0.09, 0],
        methods=["lad_soft", "bic"],
        **options,
    )


def minibatches():
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 4000))
    start = {"centre": 0.0, "scale": 1.0}
    model = logistic("adam", start, optimiser=optimiser, batch_size=64, max_steps=4000)
    return fit([model], 1 + X[:, 0])


def formulas():
    table = pd.DataFrame({"dose": X[:, 0], "age": X[:, 1], "y": RESPONSES["poisson"]})
    table = table.assign(site=np.array(["a", "b", "c"])[np.arange(160) % 3], days=4 + X[:, 2])
    table.loc[7, "age"] = np.nan
    whole = "y ~ dose * site + bs(age, df=4) + offset(log(days))"
    return fit(models.formula_candidates(whole, "poisson"), table, missing="drop")


def other_glms():
    """Each family and link has its own response, and so its own fit."""
    cases = {
        "probit": ("bernoulli", RESPONSES["bernoulli"], {"link": "probit"}),
        "binomial": ("binomial", np.minimum(RESPONSES["poisson"], 8), {"trials": 8}),
        "gamma": ("gamma", RESPONSES["negative_binomial"] + 0.5, {}),
        "student_t": ("student_t", SIGNAL + noise(4, 160) ** 3, {}),
    }
    return {
        name: fit([models.Glm(family, [0, 1], **options)], (X, y), baselines=False)["losses"]
        for name, (family, y, options) in cases.items()
    }


def curve():
    def decay(params, x):
        return params["height"] * jnp.exp(-params["rate"] * x)

    x = np.arange(160) / 32
    model = models.Curve("decay", decay, {"height": 1, "rate": 1}, {"rate": (0, None)}, restarts=2)
    return fit([model], (x, 3 / (1 + x) ** 2 + noise(8, 160) / 8))


def admixture():
    source = np.arange(40)[:, None, None] % 2
    alleles = np.digitize(noise(9, 40, 5, 2) + 2 * source, [0.25, 1.75])
    return fit([models.Admixture(2, restarts=2, max_rounds=10)], alleles)


def held_out_answer():
    """Given delta, tau alone depends on the noise model."""
    fits = ladjax.fit(subsets("gaussian"), (X, RESPONSES["gaussian"]), folds=4, seed=2)
    result = ladjax.compare(fits, delta=[0.01, 0.1], draws=DRAWS)
    return fields(result, "scores", "delta", "tau", "explainable", "mean_loss", "bias")


def new_rows():
    y = RESPONSES["poisson"]
    table = ladjax.fit(subsets("poisson"), (X, y)).losses_on((X[:40] / 2, y[40:80]))
    return fields(table, "losses", "n_params", "noise")


def separated_mixture():
    model = models.GaussianMixture(2, restarts=4, prior="within")
    return fit([model], X[:, 0] + 12 * (X[:, 2] > 0.5))


def estimators():
    from sklearn.linear_model import Ridge

    ridges = {"weak": Ridge(1.0), "strong": Ridge(100.0)}
    table = ladjax.cross_validate(
        ridges, X[:120], RESPONSES["gaussian"][:120], cv=4, loss="squared_error"
    )
    result = ladjax.compare(table, complexity=[2, 1], tau=[0.05, 0.3], draws=DRAWS)
    return fields(table, "losses", "noise") | fields(result, "scores", "delta")


def model_map():
    found = ladjax.model_map(WIDE[0, :40, :12], clusters=3, n_params=np.arange(12) // 4)
    return fields(found, "models", "observations", "clusters", "representatives", "explained")


def regenerate():
    cell = {"n": 40, "effect": 0.5, "tails": "heavy"}
    return {
        "jax": np.asarray(ladjax.regenerate(shifted, 3, cell, seed=5)),
        "numpy": np.asarray(
            ladjax.regenerate(trial_table, 3, cell, generator="numpy", seed=5)["y"]
        ),
    }


MANY_MODELS = {"n_params": np.arange(30) // 4}
CALLS = {
    **{
        f"{entry.__name__}-{name}": partial(entry, **options)
        for entry in (compare, sweep, bootstrap)
        for name, options in VARIANTS.items()
    },
    "compare-groups": partial(compare, groups=GROUPS),
    "compare-blocks": lambda: compare(iter(np.split(STACK[0], 3))),
    "compare-wide": partial(compare, WIDE[0], **MANY_MODELS),
    "sweep-wide": partial(sweep, WIDE, **MANY_MODELS),
    "bootstrap-groups": partial(bootstrap, groups=GROUPS, weights="bayesian"),
    "bootstrap-refit": refit,
    "simulate-default": simulate,
    "simulate-sobol": partial(simulate, n=40, sampler="sobol", correction="sandwich"),
    "simulate-sparse_normal": sparse_normal,
    **{f"fit-{family}": partial(glm, family) for family in RESPONSES},
    "fit-folds": partial(glm, "bernoulli", folds=4),
    "fit-by": partial(glm, "poisson", by=np.arange(160) % 3, correction="sandwich"),
    "fit-other_families": other_families,
    "core-samplers": samplers,
    **{
        f"{entry.__name__}-{sampler}": partial(entry, sampler=sampler)
        for entry in (compare, sweep)
        for sampler in ("shared", "bartlett")
    },
    "compare-serial": partial(answers, dependence="serial"),
    "sweep-serial": partial(sweep, dependence="serial"),
    "sweep-groups": partial(sweep, groups=GROUPS),
    "bootstrap-serial": partial(bootstrap, dependence="serial"),
    "bootstrap-refit_groups": refit_clusters,
    "bootstrap-refit_sandwich": partial(
        refit_clusters, weights="bayesian", correction="sandwich", chunk_size=2
    ),
    "simulate-jax_design": jax_design,
    "simulate-numpy_design": numpy_design,
    "simulate-rivals": partial(rivals, delta=[0.02, 0.1], sampler="shared"),
    "simulate-folds_tau": partial(rivals, folds=5, tau=[0.1, 0.5], true_explainable=0.15625),
    "simulate-serial": partial(
        rivals, generate=moving_average, n=120, delta=[0.02, 0.1], dependence="serial"
    ),
    "simulate-custom": custom_study,
    "fit-formulas": formulas,
    "fit-other_glms": other_glms,
    "fit-fold_labels": partial(glm, "gaussian", folds=np.array(list("abcd"))[np.arange(160) // 40]),
    "fit-curve": curve,
    "fit-minibatches": minibatches,
    "fit-admixture": admixture,
    "fit-within_prior": separated_mixture,
    "fit-losses_on": new_rows,
    "compare-folds": held_out_answer,
    "cross_validate-ridge": estimators,
    "model_map-default": model_map,
    "regenerate-design": regenerate,
}
# Each is run with `checkpoint=` and chunks of two, and then every other chunk is deleted.
INTERRUPTED = (
    *("sweep-default", "sweep-scaled_tau", "bootstrap-default", "bootstrap-groups"),
    *("bootstrap-refit", "simulate-default", "bootstrap-refit_sandwich"),
    *("simulate-jax_design", "simulate-numpy_design", "simulate-custom"),
)
