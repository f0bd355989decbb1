"""Candidate models for `ladjax.fit`, `ladjax.bootstrap` and `ladjax.simulate`."""

from ladjax.fitting.candidate import Candidate, Estimate, Fitter
from ladjax.fitting.status import Status
from ladjax.models.admixture import Admixture
from ladjax.models.curve import Curve
from ladjax.models.custom import Custom
from ladjax.models.glm import Glm, glm_candidates
from ladjax.models.mixture import GaussianMixture
from ladjax.models.sparse_normal import SparseNormal
from ladjax.models.thermal import thermal_curves

__all__ = [
    "Admixture",
    "Candidate",
    "Curve",
    "Custom",
    "Estimate",
    "Fitter",
    "GaussianMixture",
    "Glm",
    "SparseNormal",
    "Status",
    "glm_candidates",
    "thermal_curves",
]
