"""`init`: a study to start from, copied from the bundled examples."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .._atomic import check_writable, write_atomically, writing
from .._errors import InputError, suggest
from . import options as opt
from .terminal import say, say_json

_DEFAULT = "svir"

_Name = Annotated[
    str | None,
    Argument(metavar="[NAME]", help="An example, or a new FILE.toml. Without it, list them."),
]
_Output = Annotated[
    Path | None, Option("--output", "-o", metavar="PATH", help="The file, or its folder.")
]
_Force = Annotated[bool, Option("--force", help="Replace files that are already there.")]


def init(
    name: _Name = None, output: _Output = None, force: _Force = False, as_json: opt.Json = False
) -> None:
    """Write a commented study to start from, with any tables that it needs."""
    examples = {path.stem: path for path in sorted(_examples_folder().glob("*.toml"))}
    if name is None:
        titles = {stem: _table(path).get("title", "") for stem, path in examples.items()}
        width = max(map(len, titles))
        lines = [f"  {stem:<{width}}  {title}" for stem, title in titles.items()]
        text = "\n".join(["Examples, for `jaxvax init NAME`:", *lines])
        return say_json({"examples": titles}) if as_json else say(text)
    if name not in examples and not name.endswith(".toml"):
        raise InputError(
            f"there is no example {name!r}. {suggest(name, examples)} For a study of your own, "
            f"write {name}.toml"
        )
    source = examples.get(Path(name).stem, examples[_DEFAULT])
    target = output or Path(name if name.endswith(".toml") else source.name)
    target = target / Path(name).with_suffix(".toml").name if target.is_dir() else target
    files = {target: source} | {target.parent / n: source.parent / n for n in _companions(source)}
    _copy(files, force=force)
    written = [str(path) for path in files]
    if as_json:
        return say_json({"path": written[0], "files": written, "example": source.stem})
    say(f"Wrote {' and '.join(written)}, from the {source.stem} example.")
    say(f"Next: jaxvax check {target}")


def _examples_folder() -> Path:
    """Inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return (
        package / "_examples" if (package / "_examples").is_dir() else package.parent / "examples"
    )


def _table(study: Path) -> dict[str, Any]:
    return tomllib.loads(study.read_text("utf-8"))


def _companions(study: Path) -> list[str]:
    table = _table(study)
    entries = [*table.get("tables", {}).values(), *table["parameters"].values()]
    names = [entry.get("file") for entry in entries if isinstance(entry, dict)]
    return [name for name in (*names, table["model"].get("sbml")) if name]


def _copy(files: dict[Path, Path], *, force: bool) -> None:
    """Copy nothing unless all can be copied."""
    for target, source in files.items():
        check_writable(target)
        with writing(target):
            if not force and target.exists() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists. Choose another path with -o, or use --force")
    for target, source in files.items():
        write_atomically(target, source.read_bytes())
