"""Searches among many predictors, redone in each of five folds."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import ladjax
from benchmarks.measure import (
    Measurement,
    first_call,
    median_times,
    require_same_means,
    speed_up,
    time_ratio,
    timed,
)
from benchmarks.peers.search import MAX_TERMS, numpy_forward_study, sklearn_lasso_study
from benchmarks.regression_design import Regression
from ladjax.models import glm_candidates

_LEAPS = """
rows <- as.matrix(read.csv(commandArgs(TRUE), header = FALSE))
x <- rows[, -ncol(rows)]; y <- rows[, ncol(rows)]; fold <- (seq_along(y) - 1) %% 5
search <- function(out) leaps::regsubsets(x[fold != out, ], y[fold != out], nvmax = ncol(x))
invisible(search(5))
start <- Sys.time(); found <- lapply(0:5, search); seconds <- as.numeric(Sys.time() - start, "secs")
cat(format(c(seconds, summary(found[[6]])$rss), digits = 15))
"""


def forward() -> list[Measurement]:
    return [_study("forward", 4096, numpy_forward_study, "batched NumPy")]


def lasso() -> list[Measurement]:
    return [_study("lasso", 1024, sklearn_lasso_study, "a scikit-learn loop")]


def wide_search() -> list[Measurement]:
    """One data set, from the first call to the scores."""
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    rows = []
    for family in ("gaussian", "bernoulli"):
        data = jax.device_get(Regression(family, 200)(jax.random.key(0), 5000))
        for search in ("forward", "lasso"):
            sizes = glm_candidates(family, range(200), subsets=search, max_terms=MAX_TERMS)
            _, seconds, compiling = first_call(partial(_selected, sizes, data))
            work = f"{search.capitalize()}, {family}, 200 predictors and 5,000 rows"
            rows.append(Measurement(work, "", seconds, "s", compile_seconds=compiling))
    return rows


def best_subset() -> list[Measurement]:
    """Every size among 25 predictors, in five folds and on all the rows. It needs R with leaps."""
    if not shutil.which("Rscript"):
        raise FileNotFoundError("Rscript is not on the PATH.")
    x, y = jax.device_get(Regression("gaussian", 25, correlation=0.5)(jax.random.key(0), 200))
    sizes = glm_candidates("gaussian", range(25), subsets="best")
    ours = partial(ladjax.fit, sizes, (x, y), folds=np.arange(200) % 5)
    fits, _, compiling = first_call(ours)
    with tempfile.TemporaryDirectory() as folder:
        script, table = Path(folder, "best.R"), Path(folder, "rows.csv")
        script.write_text(_LEAPS)
        np.savetxt(table, np.column_stack([x, y]), delimiter=",")
        printed = subprocess.run(["Rscript", script, table], capture_output=True, check=True).stdout
    seconds, *squares = map(float, printed.split())
    np.testing.assert_allclose(
        [200 * p["residual_sd"] ** 2 for p in fits.params.values()][1:], squares
    )
    work = "Best subset of 25 predictors"
    return [time_ratio(work, "leaps", timed(ours)[1], seconds, compile_seconds=compiling)]


def _selected(sizes: list[ladjax.models.Candidate], data: object) -> list[str]:
    return ladjax.compare(ladjax.fit(sizes, data), delta=0.01).selected(0.01)


def _study(
    search: str, replicates: int, peer: Callable[[Regression], np.ndarray], peer_name: str
) -> Measurement:
    warnings.simplefilter("ignore", ladjax.LadjaxWarning)
    study = Regression("gaussian", 30, 200, replicates=replicates)
    sizes = glm_candidates("gaussian", range(30), subsets=search, max_terms=MAX_TERMS)
    design = {"n": study.n, "replicates": replicates, "delta": study.delta}
    ours = partial(ladjax.simulate, study, sizes, methods=["lad_soft"], keep_scores=True, **design)
    result, _, compiling = first_call(ours)
    # The limit reaches only the libraries that are loaded, so the peer must have run first.
    peer(replace(study, replicates=8))
    with threadpool_limits(1, "blas"):
        require_same_means(result.scores[0, :, 0], peer(study), peer_name)
        times = median_times(ours, partial(peer, study), repeats=3)
    work = f"A study of {search} search"
    return speed_up(work, peer_name, *times, at_least=5, compile_seconds=compiling)
