"""Reasons to doubt a result. Each is issued as a warning and kept with the result."""

import numpy as np

from ladjax.errors import InputError, warned
from ladjax.fitting.assembly import count_endings, sandwich_fallback, status_counts
from ladjax.fitting.status import Status
from ladjax.io.loss_table import LossTable
from ladjax.pipeline.kept_draws import KeptDraws
from ladjax.pipeline.posterior import LARGEST_SCALE, SMALLEST_SCALE
from ladjax.pipeline.scores import Scored


def require_in_range(in_range: np.ndarray) -> None:
    """Refuse losses whose posterior overflowed or vanished, naming the first such replicate."""
    if in_range.all():
        return
    where = f" in replicate {np.argmin(in_range)}" if in_range.ndim else ""
    raise InputError(
        f"The differences between the losses{where} are outside the range that can be scored, "
        f"{SMALLEST_SCALE:g} to {LARGEST_SCALE:g}. Rescale the losses, or leave out a model whose "
        "losses have blown up."
    )


def prior_caveat(scaled: bool, where: str) -> str:
    fix = (
        "Give a smaller scale in ladjax.Prior, or leave out models far worse than the rest."
        if scaled
        else 'If the losses are in small units, use prior="scaled", which also rescales the '
        "temperature. If the models are near-duplicates, use a larger tolerance."
    )
    return (
        f"The prior drowns the data{where}: it supplies most of the variance of the differences "
        f"that decide the result. {fix}"
    )


def fit_caveats(
    names: list[str], counts: np.ndarray, failed: int, fell_back: int, replicates: int
) -> list[str]:
    """Warn about the fits made inside replicates, given (K, statuses) counts, and return it."""
    caveats = []
    if failed:
        raised = "a fit that raised, or " if counts[:, Status.RAISED].any() else ""
        caveats.append(
            f"{failed:,} of {replicates:,} replicates failed, with {raised}losses that are not "
            "finite or out of range. They are left out of the averages, which may bias them."
        )
    if endings := count_endings(names, counts):
        caveats.append(
            f"In {replicates:,} replicates, some fits did not end at an interior optimum "
            f"({endings}). A fit that did not converge biases the selection against its model."
        )
    if fell_back:
        caveats.append(sandwich_fallback(f"some model in {fell_back:,} replicates"))
    return warned(caveats)


def refit_caveats(names: list[str], chunks: Scored, index: np.ndarray) -> list[str]:
    """The same for the resamples with these indices, if the models were refitted to them."""
    if chunks.status is None or chunks.fell_back is None:
        return []
    counts, failed = status_counts(chunks.status), (~chunks.in_range).sum()
    caveats = fit_caveats(names, counts, failed, chunks.fell_back.sum(), len(index))
    if chunks.raised is not None and len(rows := np.flatnonzero(chunks.raised != "")):
        caveats += warned([f"In resample {index[rows[0]]}, {chunks.raised[rows[0]]}."])
    return caveats


def integration_caveats(table: LossTable, draws: KeptDraws, delta: np.ndarray) -> list[str]:
    """Warn if moving a model's mean loss by twice its numerical error would change a selection.

    Each class in turn, up to a dozen splits, is moved against those more complex than it.
    """
    if table.integration_error is None:
        return []
    error, levels = np.asarray(table.integration_error), np.unique(draws.complexity)
    original = draws.scores(delta)
    for level in levels[:: -(-len(levels) // 12)]:
        for direction in (2, -2):
            shift = np.where(draws.complexity <= level, direction, -direction) * error
            moved = draws._replace(mean_draws=draws.mean_draws + shift).scores(delta)
            # Next to a switch any nudge flips the choice, so the score must also move a long way.
            if (((moved > 0.5) != (original > 0.5)) & (np.abs(moved - original) > 0.3)).any():
                return warned(
                    [
                        f"The losses' integration error, up to {error.max():.2g} for model "
                        f"{table.names[error.argmax()]!r}, could change the selection at some of "
                        "these tolerances. Raise effort in ladjax.models.Admixture, or with "
                        "--effort."
                    ]
                )
    return []
