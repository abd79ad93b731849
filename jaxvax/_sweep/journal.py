"""Finished points on disk, so that a sweep that is stopped can go on."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

from .._atomic import PathLike, writing
from .job import Records

_ADVICE = "The finished points are kept: make room, and run the same sweep again"


class FinishedPoints:
    """One line of JSON for each batch of points, in a file beside the output.

    The sweep's fingerprint is part of the file's name, so no other sweep reads or spoils it.
    """

    def __init__(self, output: PathLike, fingerprint: str) -> None:
        self.path = Path(f"{os.fspath(output)}.{fingerprint[:16]}.partial")

    def replay(self) -> Iterator[Records]:
        """The batches that were written whole."""
        if not self.path.exists():
            return
        with writing(self.path), self.path.open("rb") as file:
            for line in file:
                try:
                    yield [(tuple(place), figures) for place, figures in json.loads(line)]
                except ValueError:
                    continue

    def append(self, records: Records) -> None:
        """Add a batch. Its newline comes first, to end a line that a crash or a full disk tore."""
        with writing(self.path, _ADVICE), self.path.open("ab") as file:
            file.write(b"\n" + json.dumps(records, separators=(",", ":")).encode())
            file.flush()
            os.fsync(file.fileno())

    def remove(self) -> None:
        """Delete the file, once the output holds all that it did."""
        self.path.unlink(missing_ok=True)
