"""A noise or flexible model of which only the mean loss is needed."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from ladjax.fitting.candidate import (
    Candidate,
    Data,
    Estimate,
    Fitter,
    Params,
    closed_form,
    pytree,
    static,
)
from ladjax.fitting.data import count_rows


@pytree
class Baseline(Candidate, Fitter):
    """Gives every row the loss `mean_loss(data, weights)`, which is NaN where it does not apply."""

    name: str = static()
    mean_loss: Callable[[Data, Array], Array] = static()

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> Fitter:
        return self

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        return closed_form(self.mean_loss(data, weights))

    def losses(self, params: Params, data: Data) -> Array:
        return jnp.full(count_rows(data), params)

    def count_params(self) -> int:
        return 0
