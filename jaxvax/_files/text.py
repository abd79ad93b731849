"""Text from a file, however an editor saved it."""

import re
import stat
from pathlib import Path

import chardet

from .._errors import InputError
from .._limits import MAX_FILE_BYTES

_BINARY = re.compile(r"[\x00-\x08\x0e-\x1f]")
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def read_text(path: Path) -> str:
    """The file's text with plain newlines. The caller's message names the file."""
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise InputError(f"this is {kind}, not a file")
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"no such file (looked for {path.absolute()})") from None
    except (OSError, UnicodeError) as error:
        raise InputError(f"the file cannot be read: {error}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"a file may have at most {MAX_FILE_BYTES:,} bytes")
    # Some Windows tools end a file with Ctrl-Z, which chardet takes for a sign of binary data.
    found = chardet.detect(
        data.replace(b"\x1a", b" "), max_bytes=MAX_FILE_BYTES, include_encodings=_ENCODINGS
    )
    text = data.decode(found["encoding"] or "utf-8", "replace").lstrip("\ufeff")
    text = text.removesuffix("\x1a")
    if _BINARY.search(text):
        raise InputError("this is not a text file in a known encoding. Save it as text in UTF-8")
    text = re.sub(r"\r\r?\n|\r", "\n", text)
    lines = text.strip().split("\n")
    if len(lines) > 1 and lines[0].startswith("```") and lines[-1] == "```":
        # Pasted from a README with its code fence. XML may have nothing before its declaration.
        text = "\n".join(lines[1:-1] if lines[1].startswith("<") else ["", *lines[1:-1]])
    if not text.strip():
        raise InputError("the file is empty")
    return text
