"""Strata that count equally, each a sample of its own. They are known before any loss: NumPy.

The covariance of the mean is the sum of the strata's own. A small stratum may show no variation by
chance, so each is shrunk towards the covariance within all strata, by one degree of freedom.

Reference: Satterthwaite (1946), An approximate distribution of estimates of variance components.
"""

import numpy as np

from ladjax.core.clusters import Strata, cluster_df, jackknife_scale


def stratify(sizes: np.ndarray, stratum: np.ndarray) -> Strata:
    """From each cluster's size and stratum. A stratum needs two clusters that are not empty."""
    members = np.split(np.argsort(stratum, kind="stable"), np.cumsum(np.bincount(stratum))[:-1])
    df = np.array([cluster_df(sizes[own]) for own in members])
    # The variance of a stratum's mean, if a cluster's is 1.
    variance = np.array([(sizes[own] ** 2).sum() / sizes[own].sum() ** 2 for own in members])
    # The pooled covariance is a sum over the strata too, so shrinking only reweights them.
    borrowed = (variance / (df + 1)).sum()
    reweighting = df / (df + 1) + borrowed * df / (df.sum() * variance)
    scale = np.empty(len(sizes))
    for own, factor in zip(members, reweighting, strict=True):
        scale[own] = np.sqrt(factor) * jackknife_scale(sizes[own])
    total_df = variance.sum() ** 2 / (variance**2 / df).sum()
    return Strata(stratum, np.bincount(stratum, sizes), scale, total_df)
