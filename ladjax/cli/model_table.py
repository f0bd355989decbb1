"""The --models option."""

from typing import Any

import ladjax


def apply_model_table(arguments: dict[str, Any], losses_are_named: bool) -> None:
    """Replace the path in `arguments` by that file's sizes, and names if the losses have none."""
    if (path := arguments.pop("models")) is None:
        return
    table = ladjax.read_model_table(path)
    for size in table:
        if arguments[size] is not None:
            raise ladjax.InputError(
                f"{path} and --{size.replace('_', '-')} both give {size}. Use one of them."
            )
        arguments[size] = table[size]
    if not losses_are_named and table.index.name is not None:
        arguments["names"] = list(table.index)
