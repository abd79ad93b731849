"""`save_result` and `load_result`: a result with all that is needed to repeat it."""

import dataclasses
import json
import numbers
from typing import Any

import numpy as np

from .._arguments import typed
from .._atomic import PathLike, write_atomically
from .._errors import InputError, located
from .._files.study import Study, schedule_from_table, study_from_document
from .._model.schedule import Schedule
from .._summary import summarise
from .netcdf import FORMAT, Contents, Variable, flatten, header

# By name, so that saving one kind of result does not import the code of the others.
_KINDS = {
    "Path": "barrier",
    "Optimum": "optimize",
    "Plan": "optimize",
    "Response": "response",
    "Lifetime": "lifetime",
    "Probability": "probability",
    "States": "check",
}


@dataclasses.dataclass(frozen=True, repr=False)
class StoredResult:
    """What a result file holds.

    Attributes:
        kind: The command that gives such a result: `"barrier"`, `"optimize"`, `"sweep"`, ...
        figures: What that command prints with `--json`.
        data: An `xarray.Dataset` of the figures and of the arrays, such as the path.
        schedule: The optimum, or the schedule that the figures are for; or None.
        study: The `Study`, with its tables and SBML; or None if none was saved.
        versions: Of jaxvax, Python and the numerical libraries.
    """

    kind: str
    figures: dict[str, Any]
    data: Any
    schedule: Schedule | None
    study: Study | None
    versions: dict[str, str]

    def __repr__(self) -> str:
        rows = {k: v for k, v in self.figures.items() if isinstance(v, str | numbers.Real)}
        title = f"Stored {self.kind} result, from jaxvax {self.versions['jaxvax']}"
        return summarise(title, rows, self.figures.get("warnings", ()))


@typed
def save_result(result: Any, path: PathLike, *, study: Study | None = None) -> None:
    """Write a result as NetCDF-4. The file is replaced in one step, or not at all.

    Args:
        result: From `barrier`, `optimize`, `response`, `lifetime`, `probability` or `states`.
        path: The file.
        study: The study that gave the result, to be stored with its schedule.

    Raises:
        InputError: If the file cannot be written.

    Example:
        jaxvax.save_result(path, "path.nc")
    """
    write_atomically(path, result_contents(result, study).to_bytes())


@typed
def load_result(path: PathLike) -> StoredResult:
    """Read a file of `save_result`, of `sweep` or of a command's `-o`, and close it.

    Raises:
        InputError: If it is not such a file, or has a newer format.

    Example:
        assert jaxvax.load_result("path.nc").kind == "barrier"
    """
    with located(str(path)):
        data = _read(path)
        version = data.attrs.get("format")
        if not isinstance(version, numbers.Integral) or "versions" not in data.attrs:
            raise InputError("this NetCDF file is not a jaxvax result")
        if int(version) > FORMAT:
            raise InputError(
                f"this jaxvax reads results of format {FORMAT}, not {version}. Upgrade jaxvax"
            )
        try:
            return _decode(data)
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise InputError(f"the result is damaged ({error!r}). Compute it again") from None


def result_contents(
    result: Any, study: Study | None, figures: dict[str, Any] | None = None
) -> Contents:
    """The file of a result. `figures` stands in for its `to_dict()`."""
    kind = _KINDS.get(type(result).__name__)
    if kind is None:
        raise InputError(f"expected one of {', '.join(_KINDS)}, not {type(result).__name__}")
    figures = figures or dict(result.to_dict())
    variables = _curve_variables(figures.get("curve"))
    single = flatten({name: value for name, value in figures.items() if name != "curve"})
    variables |= {name: Variable((), value) for name, value in single.items()}
    schedule = study and study.schedule and study.schedule.to_dict()
    if kind == "barrier":
        variables |= _path_variables(result)
    elif kind == "optimize":
        schedule = figures["schedule"]
        if hasattr(result, "path"):
            variables |= _path_variables(result.path) | _certificate_variables(result)
    elif kind == "response":
        variables |= _response_variables(result)
    return Contents(variables, header(kind, figures, study) | {"schedule": json.dumps(schedule)})


def _curve_variables(curve: dict[str, list[float]] | None) -> dict[str, Variable]:
    if curve is None:
        return {}
    return {
        "t": Variable(("t",), curve["t"], {"long_name": "time"}),
        "curve": Variable(("t",), curve["probability"], {"long_name": "chance of extinction"}),
    }


def _path_variables(path: Any) -> dict[str, Variable]:
    if path.status != "converged":
        return {}
    return {
        "species": Variable(("species",), path.species),
        "t": Variable(("node",), path.t, {"long_name": "time"}),
        "x": Variable(("node", "species"), path.x, {"long_name": "fraction of N"}),
        "p": Variable(("node", "species"), path.p, {"long_name": "momentum"}),
    }


def _certificate_variables(optimum: Any) -> dict[str, Variable]:
    certificate, dims = optimum.certificate, ("control", "time")
    if certificate is None:
        return {}
    return {
        "control": Variable(("control",), optimum.path._model.controls),
        "time": Variable(("time",), certificate.t, {"long_name": "time in the period"}),
        "rate": Variable(dims, certificate.rate, {"long_name": "u without its pulses"}),
        "gain": Variable(dims, certificate.gain, {"long_name": "action saved per unit of budget"}),
        "level": Variable((), float(certificate.level), {"long_name": "shadow price"}),
    }


def _response_variables(response: Any) -> dict[str, Variable]:
    t = np.asarray(response.t)
    return {
        "t": Variable(("node",), t, {"long_name": "time"}),
        "susceptibility": Variable(("node",), response.susceptibility(t)),
    }


def _read(path: PathLike) -> Any:
    import xarray

    try:
        with open(path, "rb") as file:
            return xarray.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError) as error:
        cause = getattr(error, "strerror", None) or "it is not NetCDF-4, or it is damaged"
        raise InputError(f"the file cannot be read: {cause}") from None


def _decode(data: Any) -> StoredResult:
    figures, document, versions = (
        json.loads(data.attrs[name]) for name in ("figures", "study", "versions")
    )
    table = json.loads(data.attrs.get("schedule", "null"))
    return StoredResult(
        kind=data.attrs["kind"],
        figures=figures,
        data=data,
        schedule=None if table is None else schedule_from_table(table),
        study=None if document is None else study_from_document(document),
        versions=versions,
    )
