"""Checks of the arguments that public functions take."""

import functools
import inspect
import math
import numbers
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from ._errors import InputError
from ._types import Array, as_float

_Function = TypeVar("_Function", bound=Callable[..., Any])
_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "bool": "True or False",
    "str": "text",
    "NoneType": "None",
    "Callable": "a function",
    "PathLike": "a path",
    "Expression": "",
}


def check_positive(**values: Any) -> None:
    """Refuse a value that is neither None nor one positive number."""
    for name, value in values.items():
        if value is not None and (_shape(value) != () or value is True or not 0 < value < np.inf):
            raise InputError(f"{name} must be a positive number, not {value!r}")


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """Refuse a value that is not an integer from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f", {least} or more" if math.isinf(most) else f" from {least} to {most}"
        raise InputError(f"{name} must be a whole number{allowed}, not {value!r}")


def as_numbers(value: Any) -> Array:
    """A number or an array of them, traced or not, as float64."""
    if _shape(value) is None:
        raise InputError(f"expected a number or an array of numbers, not {reprlib.repr(value)}")
    return as_float(value)


def typed(function: _Function) -> _Function:
    """Make a public function, method or class refuse arguments that its annotations rule out.

    Types are taken widely: a `float` is any one real number, traced or not, and a `Sequence`
    any collection but text. Ranges are left to the function.
    """
    if isinstance(function, type):
        function.__init__ = typed(function.__init__)
        return typing.cast(_Function, function)
    signature = inspect.signature(function)
    named = [p for p in signature.parameters.values() if not p.kind.name.startswith("VAR")]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        given = dict(zip((p.name for p in named), arguments, strict=False)) | keywords
        for p in named:
            if p.name in given:
                check_type(p.name, given[p.name], p.annotation)
        return function(*arguments, **keywords)

    return typing.cast(_Function, checked)


def check_type(name: str, value: Any, hint: Any) -> None:
    """Refuse one value as `typed` would."""
    if not _fits(value, hint):
        raise InputError(f"{name} must be {_describe(hint)}, not {reprlib.repr(value)}")


def _fits(value: Any, hint: Any) -> bool:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if kind in (float, int, bool):
        return _shape(value) == ()
    if hasattr(kind, "dtypes"):  # An array of jaxtyping.
        return _shape(value) is not None
    if kind is Mapping:
        return isinstance(value, Mapping) and all(
            _fits(k, parts[0]) and _fits(v, parts[1]) for k, v in value.items()
        )
    if kind in (Sequence, Iterable, tuple):
        if isinstance(value, str | bytes | Mapping) or not np.iterable(value):
            return False
        return isinstance(value, Iterator) or all(_fits(item, parts[0]) for item in value)
    if kind is Literal:
        return isinstance(value, str)
    is_class = isinstance(kind, type) and kind not in (Any, inspect.Parameter.empty)
    return not is_class or isinstance(value, kind)


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of real numbers, traced or not; None for anything else."""
    if isinstance(value, list | tuple | range):
        inner, *others = {_shape(item) for item in value} or {()}
        return None if others or inner is None else (len(value), *inner)
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return value.shape if getattr(value.dtype, "kind", "") in ("b", "i", "u", "f") else None
    return () if isinstance(value, numbers.Real) else None


def _describe(hint: Any) -> str:
    kind, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(filter(None, map(_describe, parts))))
    if kind is Literal:
        return " or ".join(map(repr, parts))
    if kind in (Mapping, Sequence, Iterable, tuple):
        whole, item = ("a mapping by name", parts[1]) if kind is Mapping else ("a list", parts[0])
        return whole if item is Any else f"{whole} (each {_describe(item)})"
    if hasattr(kind, "dtypes"):
        return "an array of numbers"
    name = getattr(kind, "__name__", str(kind))
    return _WORDS.get(name, f"{'an' if name[0] in 'AEIOU' else 'a'} {name}")
