"""Cluster the models by their losses, and place them and the observations in a plane."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ladjax.arguments.correction import correction_counts
from ladjax.arguments.losses import as_table, check_losses, column_means, loss_sign
from ladjax.arguments.options import PerModel
from ladjax.arguments.request import per_model
from ladjax.core.units import overfitting_bias
from ladjax.errors import InputError
from ladjax.fitting.weighting import WEIGHTING_ARGUMENTS, Weighting, check_weighting
from ladjax.io.loss_table import LossTable
from ladjax.results.model_map import ModelMap
from ladjax.support.checks import finite_number, non_negative_array, whole_number
from ladjax.support.limits import require_memory

# Ratios between one distance and the next that mark a natural cut, and a model that is far out.
_CLEAR_STEP, _FAR_STEP = 2, 10
# As shares of the median distance: the cut where there is no clear step, and the least that counts.
_NEAR, _NEGLIGIBLE = 0.25, 0.05


def model_map(
    losses: object,
    *,
    clusters: int | None = None,
    distance: float | None = None,
    n_params: PerModel = None,
    complexity: PerModel = None,
    log_likelihood: bool = False,
    names: Sequence[str] | None = None,
) -> ModelMap:
    """Find which models are near-duplicates, and which observations tell the rest apart.

    The clusters are by complete linkage. By default the tree is cut at its widest step, if the
    distance at least doubles there, and otherwise at a quarter of the median distance.

    Args:
        losses: One table, in any form that `ladjax.compare` takes but an iterator.
        clusters: At most this many clusters.
        distance: Or the most that two models of a cluster may differ, in root-mean-square loss.
        n_params: As for `ladjax.compare`. With it or `complexity`, a cluster's simplest model
            represents it, and without, its best.
        complexity: As for `ladjax.compare`.
        log_likelihood: As for `ladjax.compare`.
        names: As for `ladjax.compare`.

    Examples:
        >>> import numpy as np
        >>> import ladjax
        >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> losses = {"a": a, "a again": a + noise / 100, "b": b + 1, "b again": b + 1.01}
        >>> ladjax.model_map(losses).clusters.tolist()
        [0, 0, 1, 1]
    """
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist, squareform

    table = as_table(losses, names)
    check_losses(table)
    n, size = table.losses.shape
    if size < 2:
        raise InputError("A map needs at least 2 models. Give a column of losses for each.")
    if clusters is not None and distance is not None:
        raise InputError("Give clusters or distance, not both.")
    require_memory(32 * size * (n + size), f"A map of {n:,} rows", "Give a sample of the rows.")
    own = {name: getattr(table, name) for name in WEIGHTING_ARGUMENTS}
    weighting = check_weighting(n, table.rows, **own)
    table, levels, mean_loss = _with_sizes(table, n_params, complexity, log_likelihood, weighting)

    best = int(mean_loss.argmin())
    points = np.subtract(table.losses.T, table.losses[:, best], dtype=np.float64, order="C")
    if weighting is None:
        points /= np.sqrt(n)
    else:
        points *= np.sqrt(weighting.shares) / np.where(weighting.weights > 0, weighting.counts, 1)
    distances = pdist(points)
    tree = linkage(distances, "complete")
    if clusters is not None:
        merges = size - whole_number(clusters, "clusters")
        distance = tree[merges - 1, 2] if merges > 0 else 0.0
    elif distance is None:
        distance = _natural_cut(tree, distances)
    distance = float(non_negative_array(finite_number(distance, "distance"), "distance"))
    labels = fcluster(tree, distance, "distance")
    rank = {label: at for at, label in enumerate(dict.fromkeys(labels[mean_loss.argsort()]))}
    numbers = np.array([rank[label] for label in labels])
    order = np.lexsort((mean_loss, levels, numbers))
    far_out = _far_out(squareform(distances)[best])
    models, observations, explained = _principal_axes(points, ~far_out)
    return ModelMap(
        names=table.names,
        models=models,
        observations=observations,
        clusters=numbers,
        representatives=[table.names[k] for k in order[np.diff(numbers[order], prepend=-1) > 0]],
        distance=distance,
        explained=explained,
        far_out=far_out,
        mean_loss=mean_loss,
        _table=table,
    )


def _with_sizes(
    table: LossTable,
    n_params: PerModel,
    complexity: PerModel,
    log_likelihood: bool,
    weighting: Weighting | None,
) -> tuple[LossTable, np.ndarray, np.ndarray]:
    """The table as `compare` should read it, the complexities, and the corrected mean losses."""
    if loss_sign(table, log_likelihood) < 0:
        table = replace(table, losses=np.negative(table.losses, dtype=np.float64), signed=True)
    if n_params is not None:
        counts = per_model(n_params, "n_params", table.names)
        table = replace(table, n_params=counts, effective_params=None)
    if complexity is not None:
        table = replace(table, complexity=per_model(complexity, "complexity", table.names))
    levels = table.n_params if table.complexity is None else table.complexity
    mean_loss = column_means(table, weighting)
    if table.n_params is not None and not table.held_out:
        counts = correction_counts(table, table.n_params, False, weighting)
        mean_loss += overfitting_bias(counts, len(table.losses))
    return table, np.zeros(len(mean_loss)) if levels is None else levels, mean_loss


def _natural_cut(tree: np.ndarray, distances: np.ndarray) -> float:
    if not distances.any():
        return 0.0
    typical = float(np.median(distances[distances > 0]))
    heights = np.maximum(tree[:, 2], _NEGLIGIBLE * typical)
    # A step that only parts lone models from all the others says nothing about those others.
    shared_clusters = np.cumsum((tree[:, :2] <= len(tree)).sum(axis=1) - 1)
    steps = np.where(shared_clusters[:-1] > 1, heights[1:] / heights[:-1], 0)
    if steps.max(initial=0) >= _CLEAR_STEP:
        return float(tree[steps.argmax(), 2])
    return _NEAR * typical


def _far_out(from_best: np.ndarray) -> np.ndarray:
    """Those beyond a tenfold step among the farthest tenth, which would flatten the map."""
    ordered = np.sort(from_best)
    for first in range(max(len(ordered) - max(len(ordered) // 10, 1), 3), len(ordered)):
        if ordered[first] > _FAR_STEP * ordered[first - 1] > 0:
            return np.asarray(from_best >= ordered[first])
    return np.zeros(len(ordered), bool)


def _principal_axes(
    points: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (K, 2) and (n, 2) coordinates of a biplot, and each axis's share."""
    from scipy.linalg import eigh

    centred = points - points[used].mean(axis=0)
    gram = (ordinary := centred[used]) @ ordinary.T
    values, vectors = eigh(gram, subset_by_index=(len(gram) - 2, len(gram) - 1))
    values, vectors = values[::-1], vectors[:, ::-1]
    is_real = values > 1e-12 * values[0]
    # The sign of an axis is arbitrary, so the model farthest along it fixes it.
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), [0, 1]]) * is_real
    axes = ordinary.T @ vectors / np.sqrt(np.where(is_real, values, 1))
    return centred @ axes, -axes * np.sqrt(len(axes)), values * is_real / (np.trace(gram) or 1)
