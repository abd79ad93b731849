"""The public surface as plain data: names with their arguments, and commands with their flags."""

import dataclasses
import inspect

import typer.main

import jaxvax
import jaxvax.plot
from jaxvax._cli.main import app


def arguments(function):
    """Each argument's name, how it may be passed, and whether it must be."""
    return [
        [p.name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR")]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def names():
    """Each public function, class and member, with its arguments if it can be called."""
    found = {name: getattr(jaxvax, name) for name in jaxvax.__all__}
    found |= {f"plot.{name}": getattr(jaxvax.plot, name) for name in jaxvax.plot.__all__}
    for name, cls in [pair for pair in found.items() if inspect.isclass(pair[1])]:
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        found |= {f"{name}.{field.name}": None for field in fields}
        for base in (base for base in cls.__mro__ if base.__module__.startswith("jaxvax")):
            found |= {f"{name}.{member}": value for member, value in vars(base).items()}

    def is_callable(value):
        return inspect.isfunction(value.__init__ if inspect.isclass(value) else value)

    return {
        name: arguments(value) if is_callable(value) else None
        for name, value in found.items()
        if "._" not in name
    }


def flags():
    """Each command's arguments and options."""
    commands = typer.main.get_command(app).commands
    return {name: [f for p in c.params for f in p.opts] for name, c in commands.items()}
