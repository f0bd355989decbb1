"""Normal models with identity covariance and some coordinates of the mean fixed at zero."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import (
    Candidate,
    Coordinates,
    Estimate,
    Fitter,
    Params,
    closed_form,
    weighted_mean,
)
from ladjax.models.gaussian import HALF_LOG_TWO_PI, dimension_of, finite_observations, observations
from ladjax.numerics.arrays import matmul
from ladjax.support.checks import whole_number
from ladjax.support.tracing import pytree
from ladjax.support.types import Data, NumpyOrJax


class SparseNormal(Candidate):
    """N(mean, I), where the mean is zero outside `free`. The data are (n, d).

    The fitted parameters are `{"mean": (d,)}`. The noise model is N(0, I).

    Args:
        free: The coordinates to fit, counted from 0, or a boolean mask.
        name: By default it lists the free coordinates.
    """

    def __init__(self, free: Iterable[int], *, name: str | None = None) -> None:
        entries = list(np.atleast_1d(free) if np.isscalar(free) else free)
        if entries and np.asarray(entries).dtype == bool:
            entries = list(np.flatnonzero(entries))
        self.free = tuple(
            sorted(whole_number(entry, "Each free coordinate", 0) for entry in entries)
        )
        if len(set(self.free)) < len(self.free):
            raise InputError(
                "free repeats a coordinate. List each once, or give a mask of True and False."
            )
        self.name = f"free {{{','.join(map(str, self.free))}}}" if name is None else str(name)

    def term_names(self) -> list[str]:
        return list(map(str, self.free))

    def fitter(self, data: Data, peers: Sequence[Candidate] = ()) -> "SparseNormalFitter":
        dimension = dimension_of(data, self.name)
        if max(self.free, default=0) >= dimension:
            raise InputError(
                f"Model {self.name!r} frees coordinate {self.free[-1]}, but the data have "
                f"{dimension} columns, counted from 0."
            )
        return SparseNormalFitter(np.isin(range(dimension), self.free))

    def check(self, data: Data) -> None:
        finite_observations(data, self.name)

    def noise_model(self) -> Candidate:
        return SparseNormal(())


@pytree
class SparseNormalFitter(Fitter):
    free: NumpyOrJax

    allows_padding = is_quick = True

    def fit(self, key: Array, data: Data, weights: Array) -> Estimate:
        return closed_form(
            {"mean": jnp.where(self.free, weighted_mean(observations(data), weights), 0)}
        )

    def losses(self, params: Params, data: Data) -> Array:
        # Expanded about the data's mean, all that depends on the model is one matrix product.
        x = observations(data)
        centred, shift = x - x.mean(axis=0)[None], x.mean(axis=0) - params["mean"]
        common = (centred**2).sum(axis=1) / 2 + len(shift) * HALF_LOG_TWO_PI
        return common + matmul(centred, shift) + shift @ shift / 2

    def is_discrete(self, params: Params) -> bool:
        return False

    def count_params(self) -> int:
        return int(self.free.sum())

    def coordinates(self, params: Params) -> Coordinates:
        return Coordinates(params["mean"], lambda mean: {"mean": mean}, self.free)

    def coefficient_names(self, params: Params) -> list[str | None]:
        return [str(place) if is_free else None for place, is_free in enumerate(self.free)]

    def values_per_row(self) -> int:
        return 2
