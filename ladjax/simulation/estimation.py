"""Estimate the models' true losses in each cell, from many new rows.

In each round the models are fitted to one large sample and evaluated on a fresh one. The in-sample
loss is as much too low as the fresh one is too high, so their mean has no bias to first order, and
the spread over rounds includes the error of fitting. A sample is many data sets of the cell's own
n, so it suits a generator that depends on n.

A search has no limit of that kind: with rows enough, it always finds the best terms. Its truth is
its expected held-out loss at the cell's own n, so a round cross-validates many such data sets.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ladjax.engine.chunks import compute_chunks
from ladjax.engine.cluster import Client
from ladjax.engine.job import Job, in_blocks
from ladjax.engine.progress import progress_bar
from ladjax.errors import InputError
from ladjax.fitting.folds import Split, study_folds
from ladjax.fitting.model_set import USUAL_FOLDS, explainable_loss
from ladjax.fitting.stacks import DataSets
from ladjax.fitting.status import has_converged
from ladjax.simulation.cell import Cell
from ladjax.simulation.fitted import Analysis
from ladjax.simulation.truth import ERRORS_IN_A_TIE, FEWEST_ROUNDS, FEWEST_ROWS, Truth
from ladjax.support.alignment import stacked_rows
from ladjax.support.checks import listing

_MOST_VALUES = 2**25


class _Round(NamedTuple):
    """By round: all the models' mean losses, the candidates' statuses, and any error."""

    losses: np.ndarray
    status: np.ndarray
    raised: np.ndarray | None


def estimate_truths(
    cells: list[Cell],
    analysis: Analysis,
    rows: int,
    client: "Client | None",
    progress: bool | None,
) -> list[Truth]:
    """Each cell's truth, from about `rows` new rows."""
    compute, rounds = _Rounds(cells, analysis), dict[Job, list[_Round]]()
    for position, cell in enumerate(cells):
        affordable = max(_MOST_VALUES // (2 * cell.models.values_per_row), FEWEST_ROWS)
        size = max(min(rows // (2 * FEWEST_ROUNDS), affordable), cell.n)
        if cell.models.has_search:
            size = max(rows // (FEWEST_ROUNDS * cell.n), 1) * cell.n
        count, effort = (
            max(rows // (2 * size), FEWEST_ROUNDS),
            cell.models.effort_for(rows * len(cells)),
        )
        rounds[Job(compute, count, 1, _Round, arguments=(position, size), effort=effort)] = []
    chunks = [(job, range(start, start + 1)) for job in rounds for start in range(job.replicates)]
    with progress_bar(len(chunks), "true losses", progress) as bar:
        for (job, _), record in compute_chunks(chunks, client):
            rounds[job].append(record)
            bar.update()
    return [
        _from_rounds(
            jax.tree.map(lambda *parts: np.concatenate(parts), *own),
            cell,
            analysis.complexity,
            rows,
        )
        for own, cell in zip(rounds.values(), cells, strict=True)
    ]


@dataclass(frozen=True)
class _Rounds:
    cells: list[Cell]
    analysis: Analysis

    def __call__(self, index: np.ndarray, inputs: None, position: int, size: int) -> _Round:
        cell, number = self.cells[position], int(index[0])
        if cell.models.has_search:
            copies = size // cell.n
            replicates = np.arange(copies * number, copies * (number + 1), dtype=np.uint32)
            held = cell.bytes_each + cell.models.bytes_held(cell.n)
            each = in_blocks(partial(self._held_out, cell), replicates, held)
            losses, status = np.asarray(each.losses), np.asarray(each.status)
            raised = None if each.raised is None else each.raised.max(keepdims=True)
            return _Round(losses.mean(axis=0)[None], status.max(axis=0)[None], raised)
        copies, models = size // cell.n, cell.models.without_correction()
        replicates = np.arange(2 * copies * number, 2 * copies * (number + 1), dtype=np.uint32)
        arrays, sources = cell.generator.many(
            cell.keys.truth_data, replicates, not models.is_compiled
        )
        used = 2 * copies * cell.n
        data = DataSets(
            jax.tree.map(lambda leaf: np.asarray(leaf).reshape(1, used, *leaf.shape[2:]), arrays),
            (np.arange(used) < used // 2).astype(float)[None],
            cell.keys.truth_fits,
            index[:1],
            [stacked_rows(sources, renumber=True)] if sources else [],
            [used],
        )
        # Padded to one length, the cells of every n share the compiled fits.
        fits = models.fit(data.padded(2 * size))
        with np.errstate(invalid="ignore"):
            losses = np.asarray(fits.losses)[..., :used].mean(axis=2)
        return _Round(losses, np.asarray(fits.status)[:, : models.n_candidates], fits.raised)

    def _held_out(self, cell: Cell, index: np.ndarray) -> _Round:
        keys = cell.keys._replace(data=cell.keys.truth_data, fits=cell.keys.truth_fits)
        data = replace(cell, keys=keys).generate(index, self.analysis.with_sources)
        clusters, split = cell.clusters_of(data), Split(self.analysis.folds or USUAL_FOLDS)
        groups, is_serial = clusters and clusters.of_row, self.analysis.rows.serial
        fold = study_folds(keys.folds, index, cell.n, split, is_serial, groups)
        fits = cell.models.held_out(data, fold, split.folds, by_fold=False)
        with np.errstate(invalid="ignore"):
            losses = np.asarray(fits.losses).mean(axis=2)
        return _Round(losses, np.asarray(fits.status)[:, : cell.models.n_candidates], fits.raised)


def _from_rounds(rounds: _Round, cell: Cell, complexity: np.ndarray, rows: int) -> Truth:
    by_round = rounds.losses[:, : len(complexity)]
    if not (finite := np.isfinite(by_round).all(axis=0)).all():
        names = np.array([model.name for model in cell.models.candidates])
        errors = [
            f" ({error})" for error in (() if rounds.raised is None else rounds.raised) if error
        ]
        raise InputError(
            f"At {cell.condition}, {listing(names[~finite])} gave losses that are not finite on a "
            f"large sample{''.join(errors[:1])}, so the truth cannot be estimated. Mend the data "
            "or those models, or give true_losses as numbers."
        )
    losses = by_round.mean(axis=0)

    def errors_from(model: np.integer) -> np.ndarray:
        differences = by_round - by_round[:, model, None]
        return np.asarray(differences.std(axis=0, ddof=1) / np.sqrt(len(by_round)))

    best = losses.argmin()
    gaps = losses - losses[best]
    classes = (complexity == level for level in np.unique(complexity))
    for members in (np.ones(len(losses), bool), *classes):
        leader = np.where(members, gaps, np.inf).argmin()
        close = np.abs(losses - losses[leader]) <= ERRORS_IN_A_TIE * errors_from(leader)
        gaps = np.where(members & close, gaps[leader], gaps)
    scale = (
        float(explainable_loss(cell.models.counts, rounds.losses).mean())
        if cell.models.n_noise
        else None
    )
    tied, unconverged = gaps != losses - losses[best], int((~has_converged(rounds.status)).sum())
    return Truth(losses, gaps, errors_from(best), tied, scale, unconverged, rows)
