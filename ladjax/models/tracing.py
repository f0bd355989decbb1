"""Try a user's function on shapes alone, so that a mistake is reported by its name."""

from collections.abc import Callable
from typing import Any

import jax

from ladjax.errors import InputError


def traced_shape(function: Callable[..., Any], *arguments: Any, subject: str) -> Any:
    """The shapes that `function` returns. Nothing is compiled or computed."""
    try:
        return jax.eval_shape(function, *arguments)
    except InputError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{subject} cannot be traced by JAX. Use jax.numpy in place of NumPy, "
            "SciPy and math, and jnp.where in place of if."
        ) from error
    except (KeyError, IndexError, TypeError, ValueError) as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(
            f"{subject} failed with {type(error).__name__}: {detail}. Check that it "
            "matches the parameters and the structure of the data."
        ) from error
