"""Makes the core's functions check their arrays against their jaxtyping annotations."""

import functools
import importlib
import inspect
import itertools
import pkgutil
import sys
import typing

import beartype
import jaxtyping

CORE = ("_dynamics", "_bvp", "_attractors", "_barrier", "_control")
CHECKED_CALLS = 100
"""Of each function. A search makes thousands, and checking them all would double its time."""


def has_shape(hint):
    is_array = inspect.isclass(hint) and issubclass(hint, jaxtyping.AbstractArray)
    return is_array or any(map(has_shape, typing.get_args(hint)))


def checked(function):
    @functools.wraps(function)
    def shapes_only(*args, **kwargs):
        return function(*args, **kwargs)

    hints = {k: v for k, v in function.__annotations__.items() if has_shape(v)}
    signature = inspect.signature(function)
    shapes_only.__annotations__ = hints
    shapes_only.__signature__ = signature.replace(
        parameters=[
            p.replace(annotation=hints.get(p.name, p.empty)) for p in signature.parameters.values()
        ],
        return_annotation=hints.get("return", signature.empty),
    )
    check = functools.cache(lambda: jaxtyping.jaxtyped(shapes_only, typechecker=beartype.beartype))
    calls = itertools.count()

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return (check() if next(calls) < CHECKED_CALLS else function)(*args, **kwargs)

    return wrapper


def install():
    """Replace each annotated function and method wherever the package has bound it."""
    for layer in CORE:
        package = importlib.import_module(f"jaxvax.{layer}")
        for module in pkgutil.iter_modules(package.__path__):
            importlib.import_module(f"{package.__name__}.{module.name}")
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxvax.")]

    def is_core(value):
        return str(value.__module__).startswith(tuple(f"jaxvax.{layer}" for layer in CORE))

    classes = {v for m in modules for v in vars(m).values() if inspect.isclass(v) and is_core(v)}
    replaced = functools.cache(checked)
    for holder in (*modules, *classes):
        for name, value in list(vars(holder).items()):
            if (
                inspect.isfunction(value)
                and is_core(value)
                and not name.startswith("__")
                and name not in ("flow", "hamiltonian")  # These tell users of a wrong shape.
                and any(map(has_shape, value.__annotations__.values()))
            ):
                setattr(holder, name, replaced(value))
