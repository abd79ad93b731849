"""The entry point: the commands, and the exit code of each kind of failure."""

import functools
import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Annotated, Any

import typer

from .. import __version__
from .._errors import InputError, SolveError, is_out_of_memory
from .check import check
from .init import init
from .optimize import optimize
from .report import report
from .solve import barrier, lifetime, probability, response
from .sweep import sweep
from .terminal import say, warn

BAD_INPUT, UNSOLVED, INTERRUPTED = 2, 3, 130
_YOUNG_OBJECTS = 100_000
_interrupted = threading.Event()

# Without a markup mode, help does not import rich, and "[budget]" stays text.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def main() -> None:
    """Run the command that `sys.argv` names."""
    # Importing and tracing make many objects that last, which the default searches over and over.
    gc.set_threshold(_YOUNG_OBJECTS)
    signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = _unraisable
    try:
        app(prog_name="jaxvax")
    except BaseException:
        if not _interrupted.is_set():
            raise
    finally:
        gc.freeze()  # Otherwise Python searches them all again as it shuts down.
        # Python's own shutdown takes a while, and would answer Ctrl-C with a traceback.
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    if _interrupted.is_set():
        # Compiled code may still be running, and a normal exit would wait for it.
        os._exit(INTERRUPTED)


def _interrupt(*_: Any) -> None:
    _interrupted.set()
    raise KeyboardInterrupt


def _unraisable(details: Any) -> None:
    """Repeat a Ctrl-C that fell in a finaliser or a garbage collection, where Python drops it."""
    if not issubclass(details.exc_type, KeyboardInterrupt):
        return sys.__unraisablehook__(details)
    again = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    again.daemon = True
    again.start()


def _show_version(asked: bool) -> None:
    if asked:
        say(f"jaxvax {__version__}")
        raise typer.Exit


_Version = Annotated[
    bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
]


@app.callback()
def _root(version: _Version = False) -> None:
    """Optimal control of disease extinction. Start with: jaxvax init svir"""


def _explained(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with every failure as a message and an exit code."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("JAXVAX_TRACEBACK"):
                raise
            # A library that is being imported can turn Ctrl-C into an error of its own.
            code, message = _explain(KeyboardInterrupt() if _interrupted.is_set() else error)
            warn(message)
            raise typer.Exit(code) from None

    return run


def _explain(error: BaseException) -> tuple[int, str]:
    match error:
        case KeyboardInterrupt():
            return INTERRUPTED, "Interrupted."
        case InputError():
            return BAD_INPUT, f"Error: {error}"
        case SolveError():
            return UNSOLVED, f"Not solved ({error.status}): {error}"
        case _ if is_out_of_memory(error):
            return UNSOLVED, "Not solved: memory ran out. Use a smaller model or a larger machine"
        case OSError():
            return UNSOLVED, f"Not finished, because of a system error: {error}"
    return UNSOLVED, (
        f"Not solved, because of a fault in jaxvax ({type(error).__name__}: {str(error)[:300]}). "
        "Please report it with the study and the output under JAXVAX_TRACEBACK=1"
    )


for _command in (init, check, barrier, optimize, response, lifetime, probability, sweep, report):
    app.command()(_explained(_command))
