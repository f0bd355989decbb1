"""Recorded values that were wrong, and were changed on purpose. All else stays pinned."""

from typing import NamedTuple


class Correction(NamedTuple):
    """`releases` gave wrong `fields` in these `calls`. Their checkpoints must not be extended."""

    releases: tuple[str, ...]
    calls: tuple[str, ...]
    fields: tuple[str, ...]
    reason: str


_TOO_NARROW = "Intervals with groups or the scaled prior did not cover."
_IN_SAMPLE_NOISE = "With folds, the noise model's loss was in-sample, and the others' held out."
_AT_ODDS = "An interval could miss its gap, and a range of the path could name the wrong leader."
_OVERCOUNTED = "A GLM's collinear columns were counted as parameters."
_TOO_COLD = (
    "With groups, the temperature and the scaled prior counted clusters, not effective rows."
)
_UNCLUSTERED = "Refits to clusters were corrected for overfitting as if the rows were independent."
CORRECTIONS = [
    Correction(
        ("7178b7d",),
        ("compare-scaled_tau", "compare-groups"),
        ("scores", "mcse", "plugin_probabilities", "mean_draws", "scale"),
        _TOO_NARROW,
    ),
    Correction(("7178b7d",), ("sweep-scaled_tau",), ("scores", "within_factor"), _TOO_NARROW),
    Correction(
        ("7178b7d",),
        ("bootstrap-scaled_tau", "bootstrap-groups"),
        ("scores", "original_scores", "within_factor"),
        _TOO_NARROW,
    ),
    Correction(("7178b7d", "c04e04c"), ("compare-groups",), ("scores", "mcse"), _TOO_COLD),
    Correction(("c04e04c",), ("sweep-groups",), ("scores", "within_factor"), _TOO_COLD),
    Correction(
        ("7178b7d", "c04e04c"),
        ("bootstrap-groups",),
        ("scores", "original_scores", "within_factor"),
        _TOO_COLD,
    ),
    Correction(
        ("c04e04c",),
        ("bootstrap-refit_groups", "bootstrap-refit_sandwich"),
        ("scores", "original_scores", "delta", "mean_loss"),
        _UNCLUSTERED,
    ),
    Correction(("7178b7d", "c04e04c"), ("fit-folds",), ("noise",), _IN_SAMPLE_NOISE),
    Correction(("c04e04c",), ("fit-fold_labels",), ("noise",), _IN_SAMPLE_NOISE),
    Correction(("c04e04c",), ("compare-folds",), ("tau", "explainable"), _IN_SAMPLE_NOISE),
    # No recorded call had such a gap or range, so tests/results/test_views_agree.py tests these.
    Correction(("7178b7d", "c04e04c"), (), ("gap_lower", "gap_upper", "path"), _AT_ODDS),
    # No recorded call had such a column, so tests/models/glm/test_rank.py tests the checkpoints.
    Correction(("7178b7d", "c04e04c"), (), ("n_params", "effective_params"), _OVERCOUNTED),
]


def corrected(release, call):
    """The fields of a call that need not be as that release gave them."""
    relevant = (one for one in CORRECTIONS if release in one.releases and call in one.calls)
    return {field for one in relevant for field in one.fields}
