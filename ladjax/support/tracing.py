"""What JAX traces: dataclasses that it can take apart, and checks that need shapes alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import chex
import jax

from ladjax.errors import InputError
from ladjax.support.checks import abbreviate

Class = TypeVar("Class", bound=type)


def static(**default: Any) -> Any:
    """Marks a hashable field of a `pytree` that is compiled in."""
    return field(metadata={"static": True}, **default)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that JAX can trace."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))  # type: ignore[return-value]


def require_shape(value: Any, *shapes: tuple[int | None, ...], need: str, fix: str = "") -> None:
    """Refuse `value`, saying what we `need`, unless it has one of `shapes`. None is any length."""
    # chex would take a sequence for several arrays, and anything else for a scalar.
    if hasattr(value, "shape"):
        for shape in shapes:
            with suppress(AssertionError):
                return chex.assert_shape(value, shape)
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
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        detail = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(
            f"{subject} failed with {type(error).__name__}: {detail}. {fix}"
        ) from error


def traced_shape(function: Callable[..., Any], *arguments: Any, subject: str) -> Any:
    """The shapes that `function` returns. Nothing is compiled or computed."""
    with users_code(subject):
        return jax.eval_shape(function, *arguments)
