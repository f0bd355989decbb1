"""The size that leads after a search among many predictors, of which three are real."""

import ladjax
from benchmarks.calibration import REPLICATES, row
from benchmarks.regression_design import Regression
from ladjax.models import glm_candidates

REAL, MAX_TERMS = 3, 10
DESIGNS = (
    ("Forward", "forward", 50, 200, {}),
    ("Lasso", "lasso", 50, 200, {}),
    ("Best subset of 12", "best", 12, 200, {}),
    ("Forward, n = 1,000", "forward", 50, 1000, {}),
    ("Forward, `instability=False`", "forward", 50, 200, {"instability": False}),
    ("Forward, `folds=0`", "forward", 50, 200, {"folds": 0}),
)


def main(replicates: int = REPLICATES) -> None:
    row(
        "Search",
        "Leader too large",
        "Too small",
        "Coverage at size 3",
        "Mean over sizes",
        "Worst size",
    )
    for label, search, predictors, n, options in DESIGNS:
        study = ladjax.simulate(
            Regression("gaussian", predictors),
            glm_candidates("gaussian", range(predictors), subsets=search, max_terms=MAX_TERMS),
            n=n,
            delta=0.01,
            replicates=replicates,
            methods={"leader": ladjax.methods.Lad(pick="top")},
            true_losses="estimate",
            truth_rows=2 * replicates * n,
            **options,
        )
        leads, coverage = study.mean_score[0, 0, 0], study.coverage[0]
        wrong = leads[REAL + 1 :].sum(), leads[:REAL].sum()
        row(label, *map(float, (*wrong, coverage[REAL], coverage.mean(), coverage.min())))
