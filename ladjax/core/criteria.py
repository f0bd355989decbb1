"""The criteria that LaD is compared with."""

import math

from ladjax.core.units import Values


def aic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """Akaike's criterion, 2 n loss + 2 d, from uncorrected mean negative log-likelihoods."""
    return 2 * n * mean_loss + 2 * n_params


def bic(mean_loss: Values, n_params: Values, n: int) -> Values:
    """The Bayesian information criterion, 2 n loss + d log n, for a static n."""
    return 2 * n * mean_loss + math.log(n) * n_params
