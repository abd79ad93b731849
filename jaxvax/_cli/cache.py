"""Where the command keeps compiled programs."""

import os
import tempfile
from pathlib import Path

import platformdirs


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
