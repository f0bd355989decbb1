"""The moments of one table with clusters or weights, read once, a block at a time.

They are those of `core.clusters.cluster_moments`. Only sums are kept: for each cluster if there are
any, and otherwise for each stratum.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ladjax.arguments.sampling import Sampling
from ladjax.core.clusters import ClusterTable, cluster_moments, jackknife_scale
from ladjax.core.contrasts import ContrastMoments
from ladjax.core.moments import Moments
from ladjax.core.posterior import Information
from ladjax.engine.programs import Program
from ladjax.errors import InputError
from ladjax.io.loss_table import row_blocks

_BLOCK_VALUES = 2**18
_cluster_moments = Program(cluster_moments)


class _Sums(NamedTuple):
    """Of the rows' deviations from `centre`, in contrast form against `reference`.

    Attributes:
        totals: (bins, K), weighted.
        products: (K, K), of the weighted deviations times their scales.
        by_size: (bins, K), the same products with the rows' sizes.
    """

    reference: int
    centre: np.ndarray
    totals: np.ndarray
    products: np.ndarray
    by_size: np.ndarray


def weighted_moments(
    parts: Iterable[np.ndarray], sampling: Sampling, sign: float
) -> tuple[ContrastMoments, Information]:
    """Of `sign` times the rows of `parts`. Call it under `jax.enable_x64`."""
    weights, counts = map(np.asarray, sampling.row_weights or np.ones((2, sampling.n)))
    sizes, strata = weights * counts, sampling.strata
    if sampling.clusters is not None:
        bins, scale = sampling.clusters.of_row, np.ones(sampling.n)
    elif strata is None:
        bins, scale = np.zeros(sampling.n, int), jackknife_scale(sizes)
    else:
        bins, scale = np.asarray(strata.of_cluster), np.asarray(strata.scale)
    sums = _add_up(parts, sign, weights, counts, scale, bins)
    n, bin_sizes = sizes.sum(), np.bincount(bins, sizes)
    shift = sums.totals.sum(axis=0) / n

    # The products, had the rows been centred on their stratum's mean, or with clusters on the mean.
    means = sums.totals / bin_sizes[:, None] if sampling.clusters is None else shift
    means = np.broadcast_to(means, sums.totals.shape)
    crossed = means.T @ (
        sums.by_size - means * np.bincount(bins, (scale * sizes) ** 2)[:, None] / 2
    )
    scatter = sums.products - crossed - crossed.T
    np.fill_diagonal(scatter, np.maximum(scatter.diagonal(), 0))
    reference, mean = np.int64(sums.reference), sums.centre + shift
    if sampling.clusters is None:
        data = ContrastMoments._make((Moments._make((n, mean, scatter)), reference))
        return data, Information._make((np.float64(sampling.df), n))
    rows = np.column_stack([sums.totals - np.outer(bin_sizes, shift), bin_sizes])
    table = ClusterTable._make((rows, mean, reference, scatter.diagonal()))
    return _cluster_moments(table, None, strata)


def _add_up(
    parts: Iterable[np.ndarray],
    sign: float,
    weights: np.ndarray,
    counts: np.ndarray,
    scale: np.ndarray,
    bins: np.ndarray,
) -> _Sums:
    """The first rows that have weight give a centre and a reference. The best model replaces it."""
    sums, plain, stop = None, np.zeros(()), 0
    pieces = (row_blocks(part, max(_BLOCK_VALUES // part.shape[1], 1)) for part in parts)
    for _, block in (piece for of_part in pieces for piece in of_part):
        own, stop = slice(stop, stop + len(block)), stop + len(block)
        if stop > len(bins) or not weights[own].any():
            continue
        losses, sizes = np.multiply(block, sign, dtype=np.float64), weights[own] * counts[own]
        total = np.einsum("n,nk->k", weights[own], losses)
        if sums is None:
            best, size = int(total.argmin()), len(total)
            centre = _against(total / sizes.sum(), best)
            totals, by_size = np.zeros((2, bins.max() + 1, size))
            sums = _Sums(best, centre, totals, np.zeros((size, size)), by_size)
        plain = plain + total
        rows = _against(losses, sums.reference) - np.outer(counts[own], sums.centre)
        rows *= weights[own, None]
        np.add.at(sums.totals, bins[own], rows)
        rows *= scale[own, None]
        np.add.at(sums.by_size, bins[own], rows * (scale[own] * sizes)[:, None])
        sums.products[:] += rows.T @ rows
    if sums is None or stop != len(bins):
        raise InputError(
            f"The blocks have {stop:,} rows in all, but there are weights or labels for "
            f"{len(bins):,}. Give one for each row of the whole table."
        )
    return _against_another(sums, int(plain.argmin()))


def _against(values: np.ndarray, reference: int) -> np.ndarray:
    contrasts = values - values[..., reference, None]
    contrasts[..., reference] = values[..., reference]
    return np.asarray(contrasts)


def _against_another(sums: _Sums, reference: int) -> _Sums:
    if reference == sums.reference:
        return sums

    def moved(values: np.ndarray) -> np.ndarray:
        """The level is set aside, so that it costs the differences no digits."""
        gaps = values.copy()
        gaps[..., sums.reference] = 0
        contrasts = _against(gaps, reference)
        contrasts[..., reference] += values[..., sums.reference]
        return contrasts

    products = moved(moved(sums.products).T)
    return _Sums(reference, moved(sums.centre), moved(sums.totals), products, moved(sums.by_size))
