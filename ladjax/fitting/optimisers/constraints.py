"""Constrained parameters as a free vector."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ladjax.errors import InputError
from ladjax.fitting.candidate import Params
from ladjax.support.checks import abbreviate, listing

KeyPath = tuple[Hashable, ...]


def as_interval(bounds: object, subject: str) -> tuple[float, float]:
    """`(lower, upper)` as floats, with None for no limit."""
    try:
        lower, upper = cast(Iterable[float | None], bounds)
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be (lower, upper), not {abbreviate(bounds)}.") from None
    if not lower <= upper:
        raise InputError(f"{subject} must have lower <= upper, not ({lower:g}, {upper:g}).")
    return lower, upper


@dataclass(frozen=True)
class Interval:
    """An open interval, reached through exp or the logistic function."""

    lower: float = -math.inf
    upper: float = math.inf

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def holds(self, value: np.ndarray) -> bool:
        return bool(((value > self.lower) & (value < self.upper)).all())

    def constrain(self, free: Array) -> Array:
        if math.isinf(self.lower):
            return free if math.isinf(self.upper) else self.upper - jnp.exp(free)
        if math.isinf(self.upper):
            return self.lower + jnp.exp(free)
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)

    def free(self, value: Array) -> Array:
        if math.isinf(self.lower):
            return value if math.isinf(self.upper) else jnp.log(self.upper - value)
        above = jnp.log(value - self.lower)
        return above if math.isinf(self.upper) else above - jnp.log(self.upper - value)

    def __str__(self) -> str:
        return f"strictly between {self.lower:g} and {self.upper:g}"


@dataclass(frozen=True)
class Simplex:
    """Positive, and summing to 1 along the last axis. The free values are log ratios."""

    def free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)

    def holds(self, value: np.ndarray) -> bool:
        return bool((value > 0).all() and np.allclose(value.sum(axis=-1), 1))

    def constrain(self, free: Array) -> Array:
        return jax.nn.softmax(jnp.pad(free, [(0, 0)] * (free.ndim - 1) + [(0, 1)]), axis=-1)

    def free(self, value: Array) -> Array:
        return jnp.log(value[..., :-1] / value[..., -1:])

    def __str__(self) -> str:
        return "positive and sum to 1"


@dataclass(frozen=True)
class Layout:
    """The structure of a pytree of parameters, with each leaf's name, shape and constraint."""

    structure: jax.tree_util.PyTreeDef
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    constraints: tuple[Interval | Simplex, ...]

    @property
    def free_shapes(self) -> list[tuple[int, ...]]:
        return [
            rule.free_shape(shape)
            for rule, shape in zip(self.constraints, self.shapes, strict=True)
        ]

    @property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.free_shapes))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def by_coordinate(self, by_leaf: tuple[bool, ...]) -> np.ndarray:
        return np.repeat(by_leaf, self.sizes)

    def free_leaves(self, vector: Array) -> list[Array]:
        parts = jnp.split(vector, np.cumsum(self.sizes, dtype=int))[:-1]
        return list(map(jnp.reshape, parts, self.free_shapes))

    def to_vector(self, params: Params) -> Array:
        leaves = zip(self.constraints, jax.tree.leaves(params), strict=True)
        free = [rule.free(jnp.asarray(leaf, float)).ravel() for rule, leaf in leaves]
        return jnp.concatenate([jnp.zeros(0), *free])

    def to_params(self, vector: Array) -> Params:
        parts = zip(self.constraints, self.free_leaves(vector), strict=True)
        return self.structure.unflatten([rule.constrain(part) for rule, part in parts])

    def check(self, params: Params, model: str) -> None:
        """Refuse starting values that break their constraints."""
        for name, rule, leaf in zip(
            self.names, self.constraints, jax.tree.leaves(params), strict=True
        ):
            if not rule.holds(np.asarray(leaf, float)):
                raise InputError(
                    f"Model {model!r}: the starting value of {name} must be {rule}, "
                    f"not {abbreviate(leaf)}."
                )


def layout_of(params: Params, constraints: object, model: str) -> Layout:
    """Pair each leaf with its constraint.

    `constraints` is one rule for all, or a dict from the keys or positions of `params` to rules or
    further dicts. A rule is "positive", "simplex", `(lower, upper)` or None.
    """
    leaves, structure = jax.tree.flatten_with_path(params)
    paths = [tuple(_key(entry) for entry in path) for path, _ in leaves]
    names = tuple(".".join(map(str, path)) or "the parameter" for path in paths)
    shapes = tuple(tuple(np.shape(leaf)) for _, leaf in leaves)
    rules: list[Interval | Simplex] = [Interval()] * len(leaves)
    for prefix, stated in _flatten(constraints, ()):
        matches = [index for index, path in enumerate(paths) if path[: len(prefix)] == prefix]
        subject = (
            f"Model {model!r}: the constraint on {'.'.join(map(str, prefix)) or 'the parameters'}"
        )
        if not matches:
            raise InputError(f"{subject} matches no parameter. They are {listing(names)}.")
        for index in matches:
            rules[index] = _rule(stated, subject)
            if stated == "simplex" and not shapes[index]:
                raise InputError(
                    f"{subject} needs an array to sum to 1. Start it as a NumPy array."
                )
    return Layout(structure, names, shapes, tuple(rules))


def _key(entry: object) -> Hashable:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))


def _flatten(constraints: object, prefix: KeyPath) -> Iterator[tuple[KeyPath, object]]:
    if isinstance(constraints, Mapping):
        for key, inner in constraints.items():
            yield from _flatten(inner, (*prefix, key))
    elif constraints is not None:
        yield prefix, constraints


def _rule(stated: object, subject: str) -> Interval | Simplex:
    if not isinstance(stated, str):
        return Interval(*as_interval(stated, subject))
    if stated not in ("positive", "simplex"):
        raise InputError(
            f"{subject} must be 'positive', 'simplex' or (lower, upper), not {stated!r}."
        )
    return Interval(0.0) if stated == "positive" else Simplex()
