"""The public names, arguments and flags of the installed ladjax, as plain values.

A member or an argument with a leading underscore is private, and is left out.
"""

import dataclasses
import enum
import inspect

import click

import ladjax
from ladjax.cli import main


def arguments(function):
    """Each as "name kind default"."""
    return [
        f"{one.name} {one.kind.name.lower()}"
        + ("" if one.default is one.empty else f" {one.default!r}")
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def library(module=ladjax, prefix="ladjax"):
    """The arguments of everything callable, the values of enumerations, and None for the rest."""
    found = {}
    for name in module.__all__:
        value, path = getattr(module, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            found |= library(value, path)
        elif not inspect.isclass(value):
            found[path] = arguments(value)
        elif issubclass(value, enum.Enum):
            found |= {f"{path}.{member.name}": member.value for member in value}
        elif issubclass(value, Exception):
            found[path] = value.__base__.__name__
        else:
            found |= {path: arguments(value)} | _members(value, path)
    return found


def _members(cls, path):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = {f"{path}.{field.name}": None for field in fields if not field.name.startswith("_")}
    for name, member in inspect.getmembers(cls):
        if not name.startswith("_"):
            found[f"{path}.{name}"] = arguments(member) if inspect.isfunction(member) else None
    return found


def flags(command=main, prefix="ladjax"):
    """The default and the choices of each flag and argument of each command."""
    found = {prefix: {"default": None, "required": False, "choices": []}}
    for parameter in command.params:
        default = parameter.get_default(click.Context(command))
        for flag in parameter.opts:
            found[f"{prefix} {flag}"] = {
                "default": default if isinstance(default, str | int | float) and default else None,
                "required": parameter.required,
                "choices": list(getattr(parameter.type, "choices", ())),
            }
    for name, inner in getattr(command, "commands", {}).items():
        found |= flags(inner, f"{prefix} {name}")
    return found
