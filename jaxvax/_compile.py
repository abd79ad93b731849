"""Compiling seldom: programs that outlive the process, and kernels of one fixed width."""

import contextlib
import functools
import gzip
import hashlib
import importlib.metadata
import pickle
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import numpy as np

from ._atomic import write_atomically
from ._errors import InputError
from ._types import is_traced

with jax.ensure_compile_time_eval():
    _UNTRACED = jax.extend.core.get_opaque_trace_state()
_cache_folder: Path | None = None
_JAX_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'"
_show_warning = warnings.showwarning


def use_cache(folder: str | None) -> None:
    """Keep traced and compiled programs in a folder from now on, or with None nowhere.

    Programs are told apart by the text of their structure, so this suits models from files
    and not those with Python functions. A remote folder is left to JAX, for compiled ones only.
    """
    global _cache_folder
    _cache_folder = None if folder is None or "://" in folder else Path(folder) / "traced"
    if _cache_folder is not None:
        warnings.filterwarnings("always", _JAX_CACHE_FAULT)
        warnings.showwarning = _remake_damaged
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _remake_damaged(message: Warning | str, *details: Any, **named: Any) -> None:
    """JAX warns of an entry that it cannot read and compiles anew, but replaces no file."""
    fault = re.match(_JAX_CACHE_FAULT, str(message))
    if fault is None or _cache_folder is None:
        _show_warning(message, *details, **named)
    elif fault[1] == "reading":
        for entry in _cache_folder.parent.glob(f"{fault[2]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()


def is_sequential() -> bool:
    """Whether the device is a CPU, which gains from skipping work and not from doing it at once."""
    device = jax.config.jax_default_device or jax.default_backend()  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(device, "platform", device) == "cpu"


class cached_jit:
    """`jax.jit`, whose tracing is skipped too once `use_cache` has a copy of the program."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._jitted = function, jax.jit(function)
        self._programs: dict[Any, Callable[..., Any] | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        traced = is_traced(arguments) or jax.extend.core.get_opaque_trace_state() != _UNTRACED
        if traced or _cache_folder is None:
            return self._jitted(*arguments)
        leaves, layout = jax.tree.flatten(arguments)
        types = (np.dtype(getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        key = (layout, *zip(map(np.shape, leaves), types, strict=True))
        if key not in self._programs:
            self._programs[key] = self._stored(key, _cache_folder)
        program = self._programs[key]
        return self._jitted(*arguments) if program is None else program(leaves)

    def _stored(self, key: tuple[Any, ...], folder: Path) -> Callable[..., Any] | None:
        description = f"{self._function.__module__}.{self._function.__name__}{key}{_build()}"
        if " at 0x" in description:
            return None
        file = folder / hashlib.sha256(description.encode()).hexdigest()
        try:
            serialised, skeleton = pickle.loads(gzip.decompress(file.read_bytes()))
            exported, outputs = jax.export.deserialize(serialised), jax.tree.structure(skeleton)
        except Exception:  # A missing or damaged entry, which can fail in any way, is remade.
            exported, outputs = self._export(key)
            # The structure of an Equinox module does not survive pickling, but an instance does.
            skeleton = outputs.unflatten([0] * outputs.num_leaves)
            # Damage within a program would show only when it runs, but gzip has a checksum.
            _write(file, gzip.compress(pickle.dumps((exported.serialize(), skeleton)), 1))

        def call(*leaves: Any) -> Any:
            return exported.call(*leaves)

        call.__name__ = self._function.__name__  # JAX names its own entry after it.
        # Ahead of time, since `jit` would compile again for arguments that are weakly typed.
        compiled = jax.jit(call).lower(*(jax.ShapeDtypeStruct(*leaf) for leaf in key[1:])).compile()
        return lambda leaves: outputs.unflatten(compiled(*leaves))

    def _export(self, key: tuple[Any, ...]) -> tuple[jax.export.Exported, Any]:
        layouts = []

        def flat(*leaves: Any) -> list[Any]:
            results, layout = jax.tree.flatten(self._function(*key[0].unflatten(leaves)))
            layouts.append(layout)
            return results

        shapes = [jax.ShapeDtypeStruct(*entry) for entry in key[1:]]
        return jax.export.export(jax.jit(flat))(*shapes), layouts[0]


@functools.cache
def _build() -> str:
    """Everything but its arguments that a traced program depends on."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    versions = map(importlib.metadata.version, ("jax", "jaxlib", "diffrax", "equinox", "optax"))
    return " ".join([digest.hexdigest(), jax.default_backend(), *versions])


def _write(file: Path, content: bytes) -> None:
    with contextlib.suppress(OSError, InputError):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, content)


class Columnwise:
    """`function(shared, *columns)`, compiled for one width and applied to any.

    `shared` is a pytree. Every array in `columns` and in the result has the columns on
    its last axis, and columns do not interact. The width may depend on `shared`. The searches
    change their meshes at every step, and this keeps compilation to once for each model.
    """

    def __init__(self, function: Callable[..., Any], width: int | Callable[[Any], int]) -> None:
        self._compiled = cached_jit(function)
        self._width = width

    def __call__(self, shared: Any, *columns: Any) -> Any:
        leaves, layout = jax.tree.flatten(columns)
        count, width = leaves[0].shape[-1], self._width
        width = width(shared) if callable(width) else width
        # A second width must be compiled, which only a long mesh repays.
        width *= 8 if count > 24 * width else 1
        index = np.minimum(np.arange(count + -count % width), count - 1)
        leaves = [np.take(leaf, index, axis=-1) for leaf in leaves]
        blocks = [
            self._compiled(shared, *layout.unflatten([a[..., at : at + width] for a in leaves]))
            for at in range(0, count, width)
        ]
        blocks = jax.device_get(blocks)
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *blocks)


def columnwise(width: int | Callable[[Any], int]) -> Callable[[Callable[..., Any]], Columnwise]:
    """Decorator form of `Columnwise`."""
    return functools.partial(Columnwise, width=width)
