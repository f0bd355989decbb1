"""Candidate models for `ladjax.fit`, `ladjax.bootstrap` and `ladjax.simulate`."""

from ladjax.fitting.candidate import Candidate, Estimate, Fitter
from ladjax.fitting.status import Status
from ladjax.models.admixture.candidate import Admixture
from ladjax.models.curve.candidate import Curve
from ladjax.models.curve.thermal import thermal_curves
from ladjax.models.custom import Custom
from ladjax.models.external import External
from ladjax.models.formula.candidate import Formula
from ladjax.models.glm.candidate import Glm
from ladjax.models.mixture.candidate import GaussianMixture
from ladjax.models.sparse_normal import SparseNormal
from ladjax.models.subsets import formula_candidates, glm_candidates

__all__ = [
    "Admixture",
    "Candidate",
    "Curve",
    "Custom",
    "Estimate",
    "External",
    "Fitter",
    "Formula",
    "GaussianMixture",
    "Glm",
    "SparseNormal",
    "Status",
    "formula_candidates",
    "glm_candidates",
    "thermal_curves",
]
