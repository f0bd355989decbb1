"""Pictures of results. Each function draws on the axes given, or on new ones, and returns them."""

from ladjax.plots.comparison import gaps, score_path, scores
from ladjax.plots.fits import fitted
from ladjax.plots.frontier import terms, tradeoff
from ladjax.plots.maps import mapped_models, mapped_observations
from ladjax.plots.populations import ancestry, evanno
from ladjax.plots.replicates import stability
from ladjax.plots.studies import brier, design
from ladjax.plots.style import save

__all__ = [
    "ancestry",
    "brier",
    "design",
    "evanno",
    "fitted",
    "gaps",
    "mapped_models",
    "mapped_observations",
    "save",
    "score_path",
    "scores",
    "stability",
    "terms",
    "tradeoff",
]
