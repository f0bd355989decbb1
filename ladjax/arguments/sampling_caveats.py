"""Doubts about the rows' groups, weights and strata."""

import numpy as np

from ladjax.arguments.options import Options
from ladjax.arguments.sampling import Sampling
from ladjax.errors import warned
from ladjax.fitting.survey import Survey
from ladjax.fitting.weighting import Weighting
from ladjax.io.joining import same_partition
from ladjax.io.loss_table import LossTable

_CLEAR_RATIO, _CLEAR_ERRORS = 1.25, 4
_LEAST_SPREAD = 0.9


def sampling_caveats(table: LossTable, options: Options, sampling: Sampling | None) -> list[str]:
    """`options` have the table's defaults filled in."""
    caveats = []
    lacking = [role for role in table.lacks if getattr(options, role) is None]
    if roles := " and ".join(own for own in lacking if own != "groups" or not options.dependence):
        caveats.append(
            f"The models were fitted with {roles}, but these held-out rows are compared without. "
            f"Give compare their {roles}, or give ladjax.fit the names of columns that the new "
            "data have too."
        )
    if sampling and table.is_refittable and (roles := _unlike_the_fit(table, options, sampling)):
        caveats.append(
            f"The models were not fitted with the {roles} that they are compared with, so the fits "
            f"suit other data, and the selection may be wrong. Give the same {roles} to ladjax.fit."
        )
    if sampling and sampling.weighting and _strata_override_weights(sampling.weighting):
        caveats.append(
            "sample_weight differs between the strata, but strata count equally, whatever their "
            "weights' totals. To keep those totals, as for a survey's design strata, leave strata "
            "out. If they should count equally, scale the weights to the same total in each."
        )
    return warned(caveats)


def _unlike_the_fit(table: LossTable, options: Options, sampling: Sampling) -> str:
    """Groups where the fits had none are for `independence_caveats`."""
    roles, clusters = [], sampling.clusters
    if clusters and table.groups is not None and not same_partition(table.groups, clusters.of_row):
        roles.append("groups")
    stated = [
        role
        for role in ("sample_weight", "strata")
        if getattr(options, role) is not getattr(table, role)
    ]
    if stated and sampling.weighting:
        fitted = Survey(None, table.sample_weight, table.counts, table.strata).weighting(sampling.n)
        before, now = np.ones(sampling.n) if fitted is None else fitted.weights, sampling.weighting
        if not np.allclose(before / before.mean(), now.weights / now.weights.mean()):
            roles += stated
    return " and ".join(roles)


def _strata_override_weights(weighting: Weighting) -> bool:
    """Whether the strata's totals differ, and their typical weights do by more than chance."""
    strata, totals = weighting.strata, weighting.totals
    if strata is None or totals.max() < _CLEAR_RATIO * totals.min():
        return False
    is_used = weighting.weights > 0
    logs, strata = np.log((weighting.weights * totals[strata])[is_used]), strata[is_used]
    rows = np.bincount(strata)
    means = np.bincount(strata, logs) / rows
    variance = ((logs - means[strata]) ** 2).sum() / (len(logs) - len(rows))
    chance = _CLEAR_ERRORS * np.sqrt(variance / rows)
    is_clear = np.abs(means - logs.mean()) > chance
    return bool(np.ptp(means) > np.log(_CLEAR_RATIO) and is_clear.any())


def resampling_caveats(sampling: Sampling | None, is_bayesian: bool) -> list[str]:
    """A resample of m units has (m - 1) / m of their mean's variance, or (m - 1) / (m + 1).

    Rao and Wu's rescaling would leave a stratum of two with one unit, and a replicate with no
    variance to score by.
    """
    if sampling is None or (strata := sampling.unit_strata) is None:
        return []
    sizes = sampling.unit_sizes
    variance = np.bincount(strata, sizes**2) / np.bincount(strata, sizes) ** 2
    kept = (1 - variance) / (1 + is_bayesian * variance)
    if (spread := np.sqrt(np.average(kept, weights=variance))) >= _LEAST_SPREAD:
        return []
    caveat = (
        f"The strata have so few {'clusters' if sampling.clusters else 'rows'} that the resamples "
        f"spread only about {spread:.0%} as far as new samples would, so the selection looks more "
        "stable than it is. Rely on ladjax.compare, which allows for that, or merge strata."
    )
    return warned([caveat])
