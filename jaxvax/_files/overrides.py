"""`--set KEY=VALUE`: changes to a study's table, made before it is checked."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import InputError, located, suggest
from .calendar import dates_as_text
from .schema import known_keys

Overrides = str | Iterable[str] | Mapping[str, Any]
"""`"KEY=VALUE"` strings, or values by key. `"KEY="` and a value of None remove the key."""


def apply_overrides(table: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    """A changed copy of the table. A bare name is a parameter, unless it is a top-level key."""
    table = copy.deepcopy(table)
    if isinstance(overrides, Mapping):
        changes = [(key, _plain(value)) for key, value in overrides.items()]
    else:
        changes = map(_parse, [overrides] if isinstance(overrides, str) else overrides)
    for key, value in changes:
        path = [part.strip() for part in key.split(".")]
        parameters = table.get("parameters")
        is_parameter = isinstance(parameters, dict) and key in parameters
        if len(path) == 1 and (is_parameter or path[0] not in known_keys([])):
            path.insert(0, "parameters")
        with located(f"--set {key}"):
            if not all(path):
                raise InputError("write a name or a dotted key, as in beta=90 or budget.period=2")
            _change(table, path, value)
    return dates_as_text(table)


def _parse(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals:
        raise InputError(f"--set {override}: write NAME=VALUE, or KEY= to remove a key")
    if not text:
        return key, None
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
        return key, value
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":
            raise InputError(
                f"--set {key}: {text[:60]} is not a TOML value. Close the brackets and quote "
                'any text, as in ["E", "I"] or [{at=0.1, strength=0.2}]'
            ) from None
    try:
        return key, float(text)  # TOML has no .5 or 5.
    except ValueError:
        return key, text


def _plain(value: Any) -> Any:
    """Arrays and tuples as the numbers and lists that TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _change(table: dict[str, Any], path: list[str], value: Any) -> None:
    holder: Any = table
    for depth, part in enumerate(path):
        key = _key(holder, part, ".".join(path[:depth]))
        if isinstance(holder, dict) and key not in holder:
            if value is None:
                return _check_removable(path, depth, holder)
            holder[key] = {}
        if depth < len(path) - 1:
            holder = holder[key]
        elif value is None:
            del holder[key]
        else:
            holder[key] = value


def _key(holder: Any, part: str, place: str) -> Any:
    if isinstance(holder, dict):
        return _indexed(part, holder)
    if not isinstance(holder, list):
        raise InputError(f"{place} is a single value, so it has no {part!r}")
    names = [item.get("name") if isinstance(item, dict) else None for item in holder]
    if part in names:
        return names.index(part)
    if part not in map(str, range(len(holder))):
        raise InputError(f"{place} is a list of {len(holder)}, numbered from 0, with no {part!r}")
    return int(part)


def _indexed(name: str, table: dict[str, Any]) -> str:
    """The key that a name means: `size` means `size[town]`, unless it is a key itself."""
    same = [key for key in table if key.replace(" ", "") == name.replace(" ", "")]
    bare = [key for key in table if key.partition("[")[0].strip() == name]
    if not same and len(bare) > 1:
        raise InputError(f"several keys give {name}. Name one of {', '.join(bare[:8])}")
    return [*same, *bare, name][0]


def _check_removable(path: list[str], absent: int, holder: dict[str, Any]) -> None:
    """Removing an absent key does nothing, provided that a study could have it."""
    for depth in range(absent, len(path)):
        known = known_keys(path[:depth])
        if path[depth] not in known:
            hint = suggest(path[depth], known or holder)
            raise InputError(f"there is no {'.'.join(path)} to remove. {hint}")
