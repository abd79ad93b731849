"""Compiling seldom: programs that outlive the process, and kernels of one fixed width."""

import contextlib
import contextvars
import enum
import functools
import gzip
import hashlib
import importlib.metadata
import math
import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.extend.backend
import jax.extend.core
import numpy as np
import platformdirs
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

from ._atomic import write_atomically
from ._errors import InputError
from ._types import is_traced

with jax.ensure_compile_time_eval():
    _UNTRACED = jax.extend.core.get_opaque_trace_state()
_MOST_PROGRAMS, _MOST_MAPS = 64, 35_000
"""Each kernel of a program takes memory maps, and XLA crashes at Linux's limit of 65,530."""
_THREADS = min(os.cpu_count() or 1, 4)
_COMPILER = ThreadPoolExecutor(_THREADS, "jaxvax-compiler")
"""XLA compiles without Python's lock, so tracing can go on meanwhile."""
_compiling_only = contextvars.ContextVar("compiling_only", default=False)
_MAPS = Path("/proc/self/maps")
_PLAIN = (
    "abs add add_any and broadcast_in_dim cbrt concatenate convert_element_type cos "
    "custom_jvp_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1 ge gt "
    "integer_pow iota is_finite jit le le_to log lt lt_to max min mul ne neg not or pad pow "
    "reduce_and reduce_max reduce_sum rem reshape scan select_n sign sin slice split sqrt "
    "squeeze stack stop_gradient sub tanh transpose unstack while"
)
"""The operations that `as_one_kernel` is tested with."""
_LONG_REDUCTION, _LARGE = 2**12, 2**16
"""XLA hands a reduction of so many entries to a library, as it does a product of two matrices. It
shares an array of the second size among threads. Within a kernel either fails to compile."""
_cache_folder: Path | None = None
_JAX_CACHE_FAULT = r"Error (reading|writing) persistent compilation cache entry"
_show_warning = warnings.showwarning


def cache_folder(*, disabled: bool) -> str | None:
    """A folder that can be written, a remote one as it was given, or None for no cache."""
    if disabled or os.environ.get("JAXVAX_NO_CACHE", "0").lower() not in ("", "0", "false", "no"):
        return None
    try:
        named = os.environ.get("JAX_COMPILATION_CACHE_DIR", "").removeprefix("file://")
        if "://" in named:
            return named
        folder = os.path.expanduser(named) or platformdirs.user_cache_dir("jaxvax")
        # Whoever can write compiled programs there can run code as this user.
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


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
    if folder != jax.config.values["jax_compilation_cache_dir"]:
        compilation_cache.set_cache_dir(folder)
        # JAX goes on with the first folder that it opened, whatever the setting says.
        compilation_cache.reset_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _remake_damaged(message: Warning | str, *details: Any, **named: Any) -> None:
    """JAX warns of an entry that it cannot read and compiles anew, but replaces no file.

    The warning names only the function, which has an entry for every model. The entry's own key is
    in the frame that caught the fault.
    """
    fault = re.match(_JAX_CACHE_FAULT, str(message))
    if fault is None or _cache_folder is None:
        _show_warning(message, *details, **named)
    elif fault[1] == "reading" and (caught := sys.exc_info()[2]):
        with contextlib.suppress(KeyError, OSError):
            (_cache_folder.parent / f"{caught.tb_frame.f_locals['cache_key']}-cache").unlink()


def default_device() -> Any:
    """The device that computations go to. `jax.default_device` can put it on any backend."""
    return jax.extend.backend.get_default_device()


def _platform() -> str:
    """The default device's platform as `jax.export` names it: "cuda" or "rocm", and not "gpu"."""
    backends, client = jax.extend.backend.backends(), default_device().client
    return next(name for name, backend in backends.items() if backend is client)


def is_sequential() -> bool:
    """Whether the device is a CPU, which gains from skipping work and not from doing it at once."""
    return _platform() == "cpu"


def is_tracing(*trees: Any) -> bool:
    """Whether any leaf is traced, or a function is being traced that has these as constants."""
    return is_traced(trees) or jax.extend.core.get_opaque_trace_state() != _UNTRACED


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """Compute on a CPU, if JAX has one. A search is too small and sequential for an accelerator."""
    cpu = jax.extend.backend.backends().get("cpu")
    return jax.default_device(cpu.local_devices()[0]) if cpu else contextlib.nullcontext()


def in_threads(function: Callable[[Any], Any], inputs: Sequence[Any]) -> list[Any]:
    """`map`, for calls of one program. The first goes alone, since it may have to compile."""
    first = function(inputs[0])
    with ThreadPoolExecutor(_THREADS) as pool:
        return [first, *pool.map(function, inputs[1:])]


class Effort(enum.IntEnum):
    """How hard a CPU's compiler works on a program. Most run for less time than they compile."""

    LEAST, LIGHT, FULL = range(3)


def _options(effort: Effort) -> dict[str, Any]:
    if not is_sequential():
        return {}
    # LLVM's first level already vectorises these short loops.
    options: dict[str, Any] = {"xla_backend_optimization_level": min(effort.value, 1)}
    if effort < Effort.FULL and jax.__version_info__[:2] == (0, 10):
        # This version has an older code generator, which is twice as quick and half as good.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Loops over small arrays, which a CPU compiles whole if they hold only plain arithmetic.

    XLA otherwise dispatches each operation apart, which takes ten times as long as the operation.
    It aborts if such a kernel has an argument that it does not read, so they all go in as one.
    `vmap` makes other operations of the plain ones, so it gets the function as it is.
    """

    @jax.custom_batching.custom_vmap
    def kernel(*arguments: Any) -> Any:
        packed, unpack = ravel_pytree(arguments)
        whole = jax.jit(lambda packed: function(*unpack(packed)))
        outputs, layout = jax.tree.flatten(whole(packed))
        if set(_primitives(whole.trace(packed).jaxpr.jaxpr)) <= set(_PLAIN.split()):
            outputs[0] = set_xla_metadata(outputs[0], xla_cpu_small_call="true", inlineable="false")
        return layout.unflatten(outputs)

    @kernel.def_vmap
    def _(size: int, batched: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(function, axes, axis_size=size)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return kernel if is_sequential() else function


def _primitives(jaxpr: jax.extend.core.Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        name, arrays = equation.primitive.name, (*equation.invars, *equation.outvars)
        shapes = [getattr(array.aval, "shape", ()) for array in arrays]
        product = name == "dot_general" and min(map(len, shapes[:2])) > 1
        largest = max(map(math.prod, shapes), default=0)
        limit = _LONG_REDUCTION if name.startswith("reduce_") else _LARGE
        yield "not plain" if product or largest >= limit else name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _primitives(inner)


class _Compiling(Exception):
    """Ends the block of `compiling_only`."""


@contextlib.contextmanager
def compiling_only() -> Iterator[None]:
    """A block that ends at its first call of a `cached_jit`, which compiles in the background."""
    token = _compiling_only.set(True)
    try:
        with contextlib.suppress(_Compiling):
            yield
    finally:
        _compiling_only.reset(token)


class cached_jit:
    """`jax.jit`, whose tracing is skipped too once `use_cache` has a copy of the program."""

    def __init__(self, function: Callable[..., Any], effort: Effort = Effort.FULL) -> None:
        functools.update_wrapper(self, function)
        self._effort = effort
        self._function, self._jitted = function, jax.jit(function)

    def __call__(self, *arguments: Any) -> Any:
        if is_tracing(arguments):
            return self._jitted(*arguments)
        leaves, layout = jax.tree.flatten(arguments)
        types = (leaf.dtype if hasattr(leaf, "dtype") else np.dtype(type(leaf)) for leaf in leaves)
        key = (layout, *zip(map(np.shape, leaves), types, strict=True))
        program = _program(self, key, (default_device(), _platform()), _cache_folder)
        if _compiling_only.get():
            raise _Compiling
        return program.result()(*leaves)

    def _compile(self, key: tuple[Any, ...], folder: Path | None) -> Future[Any]:
        """The program for arguments of one structure, as a function of their leaves."""
        shapes = [jax.ShapeDtypeStruct(*leaf) for leaf in key[1:]]
        stored = folder and self._stored(key, folder)

        def call(*leaves: Any) -> Any:
            if not stored:
                return self._function(*key[0].unflatten(leaves))
            return stored[1].unflatten(stored[0].call(*leaves))

        call.__name__ = self._function.__name__  # JAX names its own entry after it.
        # Ahead of time, since `jit` would compile again for arguments that are weakly typed.
        return _COMPILER.submit(jax.jit(call).lower(*shapes).compile, _options(self._effort))

    def _stored(self, key: tuple[Any, ...], folder: Path) -> tuple[jax.export.Exported, Any] | None:
        name = f"{self._function.__module__}.{self._function.__name__}"
        description = f"{name}{key}{_platform()}{_build()}"
        if " at 0x" in description:
            return None
        file = folder / hashlib.sha256(description.encode()).hexdigest()
        try:
            serialised, skeleton = pickle.loads(gzip.decompress(file.read_bytes()))
            exported, outputs = jax.export.deserialize(serialised), jax.tree.structure(skeleton)
        except Exception:  # A missing or damaged entry, which can fail in any way, is remade.
            try:
                exported, outputs = self._export(key)
            except (ValueError, NotImplementedError):
                # Export refuses some operations that `jit` runs. Any other fault recurs there.
                return None
            # The structure of an Equinox module does not survive pickling, but an instance does.
            skeleton = outputs.unflatten([0] * outputs.num_leaves)
            # Damage within a program would show only when it runs, but gzip has a checksum.
            _write(file, gzip.compress(pickle.dumps((exported.serialize(), skeleton)), 1))
        return exported, outputs

    def _export(self, key: tuple[Any, ...]) -> tuple[jax.export.Exported, Any]:
        layouts = []

        def flat(*leaves: Any) -> list[Any]:
            results, layout = jax.tree.flatten(self._function(*key[0].unflatten(leaves)))
            layouts.append(layout)
            return results

        shapes = [jax.ShapeDtypeStruct(*entry) for entry in key[1:]]
        return jax.export.export(jax.jit(flat), platforms=[_platform()])(*shapes), layouts[0]


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(owner: cached_jit, key: Any, device: Any, folder: Path | None) -> Future[Any]:
    """Every new model comes this way, so this is also where JAX's own programs are bounded."""
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
    return owner._compile(key, folder)


@functools.cache
def _build() -> str:
    """Everything but its arguments and its platform that a traced program depends on."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    versions = map(importlib.metadata.version, ("jax", "jaxlib", "diffrax", "equinox", "optax"))
    return " ".join([digest.hexdigest(), *versions])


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

    def __init__(
        self,
        function: Callable[..., Any],
        width: int | Callable[[Any], int],
        effort: Effort = Effort.LEAST,
    ) -> None:
        self._compiled = cached_jit(function, effort)
        self._width = width

    def __call__(self, shared: Any, *columns: Any) -> Any:
        leaves, layout = jax.tree.flatten(columns)
        count, width = leaves[0].shape[-1], self._width
        width = width(shared) if callable(width) else width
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
