"""What JAX traces: dataclasses that it can take apart, and checks that need shapes alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

from ladjax.errors import InputError, described_error
from ladjax.support.checks import abbreviate

Class = TypeVar("Class", bound=type)


def static(**default: object) -> Any:
    """Marks a hashable field of a `pytree` that is compiled in."""
    return field(metadata={"static": True}, **default)  # type: ignore[call-overload]


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))  # type: ignore[return-value]


def require_shape(value: object, *shapes: tuple[int | None, ...], need: str, fix: str = "") -> None:
    """Refuse `value`, saying what we `need`, unless it has one of `shapes`. None is any length."""
    actual = getattr(value, "shape", None)
    for shape in shapes:
        has_rank = actual is not None and len(shape) == len(actual)
        if has_rank and all(
            want in (None, got) for want, got in zip(shape, actual or (), strict=True)
        ):
            return
    raise InputError(f"{need}, not {getattr(value, 'shape', abbreviate(value))}. {fix}".strip())


@contextmanager
def users_code(
    subject: str, fix: str = "Check that it matches the parameters and the structure of the data."
) -> Iterator[None]:
    """Explain the errors that a user's function raises while it is traced."""
    try:
        yield
    except InputError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{subject} cannot be traced by JAX. Use jax.numpy in place of NumPy, "
            f"SciPy and math, and jnp.where in place of if. {fix}"
        ) from error
    except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(f"{subject} failed with {described_error(error)}. {fix}") from error
