"""Antimony text to SBML."""

import functools
import re
import subprocess
import sys

from ..._errors import InputError, import_extra
from ..._limits import MAX_FILE_BYTES

_SECONDS = 10
_REJECTED = 65
# The file name may come after a comment or a line continuation.
_IMPORT = re.compile(r'\bimport(?=\s*(["#\\]|/[/*]|\.\.\.))', re.IGNORECASE)
_TRANSLATE = f"""
import sys, antimony
loaded = antimony.loadAntimonyString(sys.stdin.buffer.read()) >= 0
sbml = antimony.getSBMLString() if loaded else None
sys.stdout.buffer.write((sbml or antimony.getLastError()).encode())
sys.exit(0 if sbml else {_REJECTED})
"""


@functools.lru_cache(maxsize=8)
def antimony_to_sbml(text: str) -> str:
    """The main model, flattened.

    The library runs in a child process: it keeps global state, and deep formulas or nested
    modules can crash it or keep it busy without end.
    """
    # The library never sees the word. Its stand-in is a syntax error, except in a comment or text.
    lines = {text.count("\n", 0, found.start()) + 1 for found in _IMPORT.finditer(text)}
    text = _IMPORT.sub("@ @", text)
    import_extra("antimony", "sbml")
    command = [sys.executable, "-P", "-c", _TRANSLATE]
    try:
        child = subprocess.run(
            command, input=f"{text}\n".encode(), capture_output=True, timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"Antimony did not finish reading this in {_SECONDS} seconds") from None
    output = child.stdout.decode(errors="replace")
    if child.returncode == _REJECTED:
        for line in lines & set(map(int, re.findall(r"line (\d+)", output))):
            raise InputError(f"line {line}: `import` would read another file. Paste that model in")
        raise InputError(
            f"this is neither SBML nor valid Antimony. {' '.join(output.split())[:400]}"
        )
    if child.returncode:
        raise InputError(f"Antimony stopped with code {child.returncode} while reading this")
    if len(output) > MAX_FILE_BYTES:
        raise InputError(f"as SBML, a model may have at most {MAX_FILE_BYTES:,} bytes")
    return output
