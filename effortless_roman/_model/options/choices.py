"""Frozen groups of options that check themselves.

Each option is declared once, with its kind, default and help. The command line, the step and
the docs are all generated from these declarations.
"""

from __future__ import annotations

import dataclasses
import difflib
import inspect
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from ..errors import InputError
from ..units import as_number

C = TypeVar("C", bound="Choices")
F = TypeVar("F", bound=Callable[..., Any])
PathLike = str | os.PathLike[str]
#: The `least` of a number that may be negative
ANY_NUMBER = -math.inf


def option(
    default: Any,
    kind: Any,
    summary: str,
    least: float | None = None,
    *,
    unit: str = "",
    parts: tuple[str, ...] = (),
    repeats: bool = False,
) -> Any:
    """Declare a field. `kind` is bool, int, float, str or a tuple of the words allowed.

    A number must be positive unless `least` is given. With `parts`, the value is a tuple of
    numbers with those names. Text that `repeats` may also be a list, which becomes a tuple.
    """
    metadata = {"kind": kind, "help": summary, "least": least, "unit": unit, "parts": parts}
    return dataclasses.field(default=default, metadata=metadata | {"repeats": repeats})


@dataclass(frozen=True, kw_only=True)
class Choices:
    """Base of the groups of options. Values are checked and made plain Python on the way in."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field, value))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        refuse_unknown(changes, type(self))
        return dataclasses.replace(self, **changes)


def spells_out(*groups: type[Choices]) -> Callable[[F], F]:
    """Show some groups' options in the signature and help of a function with ``**options``."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        fields = [field for group in groups for field in dataclasses.fields(group)]
        added = [
            inspect.Parameter(
                f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default, annotation=f.type
            )
            for f in fields
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])
        lines = "".join(
            f"{f.name} : {f.type}\n    {as_sentence(f.metadata['help'])}\n" for f in fields
        )
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace(
            "\nReturns\n", f"\nOther Parameters\n{'-' * 16}\n{lines}\nReturns\n"
        )
        return function

    return decorate


def as_sentence(text: str) -> str:
    """Return a line of help with a capital and a full stop."""
    return f"{text[0].upper()}{text[1:]}."


def refuse_unknown(given: Iterable[str], *groups: type[Choices]) -> None:
    """Refuse a name that is in none of some groups."""
    names = [field.name for group in groups for field in dataclasses.fields(group)]
    for name in (name for name in given if name not in names):
        close = difflib.get_close_matches(name, names, 1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise InputError(f"there is no option {name!r}{hint}")


def as_plain(choices: Choices) -> dict[str, Any]:
    """Return the fields as values that YAML and JSON keep unchanged."""
    values = dataclasses.asdict(choices).items()
    return {name: list(value) if isinstance(value, tuple) else value for name, value in values}


def pick(group: type[C], values: Mapping[str, Any]) -> C:
    """Make a group from those keys of a flat mapping that are its fields."""
    return group(**{f.name: values[f.name] for f in dataclasses.fields(group) if f.name in values})


def _checked(field: dataclasses.Field[Any], value: Any) -> Any:
    name, kind, parts = field.name, field.metadata["kind"], field.metadata["parts"]
    if isinstance(kind, tuple):
        if not isinstance(value, str) or value.lower() not in kind:
            raise InputError(f"{name} must be one of {', '.join(kind)}, not {value!r}")
        return value.lower()
    if kind is bool:
        if not hasattr(value, "__bool__") or value not in (True, False):
            raise InputError(f"{name} must be True or False, not {value!r}")
        return bool(value)
    if kind is str:
        several = field.metadata["repeats"] and isinstance(value, list | tuple)
        return tuple(map(_text, value)) if several else _text(value)
    if not parts:
        return _number(field, value)
    if not hasattr(value, "__len__") or len(value) != len(parts):
        raise InputError(f"{name} must be ({', '.join(parts)}), not {value!r}")
    return tuple(_number(field, part) for part in value)


def _text(value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def _number(field: dataclasses.Field[Any], value: Any) -> Any:
    name, kind, least = field.name, field.metadata["kind"], field.metadata["least"]
    number = as_number(value, field.metadata["unit"], name, positive=least is None)
    if kind is int and not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least}, not {value!r}")
    return kind(number)
