"""Checks of plain arguments and of optional packages, with messages that name the fix."""

import importlib
import operator
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import SupportsIndex, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ladjax.errors import InputError

Choice = TypeVar("Choice")

_MOST_LISTED = 8


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """`value` as an int. Floats such as 1e6 are accepted when they are whole."""
    if isinstance(value, float | np.floating) and value.is_integer():
        value = int(value)
    try:
        number = None if isinstance(value, bool) else operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and number > most:
        raise InputError(f"{name} is {number:,}, above the limit of {most:,}. Ask for fewer.")
    return number


def finite_array(values: object, name: str) -> np.ndarray:
    """`values` as a new float64 array with no NaN or infinity."""
    try:
        if np.iscomplexobj(cast(ArrayLike, values)) or np.ma.is_masked(values):
            raise TypeError
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {abbreviate(values)}.") from None
    _refuse_first(array, ~np.isfinite(array), name, "finite")
    return array


def non_negative_array(values: object, name: str) -> np.ndarray:
    """As `finite_array`, and nothing below zero."""
    array = finite_array(values, name)
    _refuse_first(array, array < 0, name, "zero or more")
    return array


def finite_number(value: object, name: str) -> float:
    """`value` as one finite float."""
    array = finite_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def positive_number(value: object, name: str) -> float:
    """`value` as one finite float above zero."""
    number = finite_number(value, name)
    if number <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}.")
    return number


def probability(value: object, name: str) -> float:
    """`value` as a float strictly between 0 and 1."""
    number = finite_number(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}.")
    return number


def one_of(value: Choice, name: str, choices: Sequence[str]) -> Choice:
    """`value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {abbreviate(value)}.")
    return value


def distinct_names(names: Iterable[object], what: str = "model") -> list[str]:
    """The names as text, none of them repeated."""
    texts = [str(name) for name in names]
    seen: set[str] = set()
    for text in texts:
        if text in seen:
            raise InputError(f"The {what} name {text!r} is used twice. Give each its own name.")
        seen.add(text)
    return texts


def listing(items: Iterable[object]) -> str:
    """The first few items, quoted, for a message."""
    texts = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(texts) - _MOST_LISTED:,} more" if len(texts) > _MOST_LISTED else ""
    return ", ".join(texts[:_MOST_LISTED]) + more


def abbreviate(value: object) -> str:
    """A one-line, short `repr`."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def _refuse_first(array: np.ndarray, wrong: np.ndarray, name: str, requirement: str) -> None:
    if wrong.any():
        index = np.unravel_index(np.argmax(wrong), array.shape)
        place = f"{name}[{', '.join(map(str, index))}]" if array.ndim else "it"
        raise InputError(f"{name} must be {requirement}, but {place} is {array[index]:g}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {extra!r} extra. In a clone of ladjax, run "
            f'pip install ".[{extra}]".'
        ) from error
