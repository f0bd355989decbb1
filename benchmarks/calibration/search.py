"""The size that leads after a search among 50 predictors, of which three are real."""

import ladjax
from benchmarks.calibration import REPLICATES, row
from benchmarks.regression_design import Regression
from ladjax.models import glm_candidates

REAL, PREDICTORS = 3, 50
DESIGNS = (
    ("Forward", "forward", 10, 200, {}),
    ("Lasso", "lasso", 10, 200, {}),
    ("Best subset, to size 4", "best", 4, 200, {}),
    ("Forward, n = 1,000", "forward", 10, 1000, {}),
    ("Forward, `instability=False`", "forward", 10, 200, {"instability": False}),
    ("Forward, `folds=0`", "forward", 10, 200, {"folds": 0}),
)


def main(replicates: int = REPLICATES) -> None:
    row("Search", "Leader too large", "Too small", "Coverage: mean", "Least", "True size's")
    for label, search, most, n, options in DESIGNS:
        study = ladjax.simulate(
            Regression("gaussian", PREDICTORS),
            glm_candidates("gaussian", range(PREDICTORS), subsets=search, max_terms=most),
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
        row(label, *map(float, (*wrong, coverage.mean(), coverage.min(), coverage[REAL])))
