"""The folder of compiled programs survives damage, and may be remote."""

import os
import subprocess
import sys

from jaxvax._cli.cache import cache_folder

PROGRAM = """
import sys
from jaxvax._compile import cached_jit, np, use_cache
use_cache(sys.argv[1])
print(cached_jit(lambda x: 2 * x + 1)(np.arange(3.0)).sum())
"""


def test_damaged_entries_are_remade_silently(tmp_path):
    def run():
        command = [sys.executable, "-c", PROGRAM, tmp_path]
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert (done.returncode, done.stdout, done.stderr) == (0, "9.0\n", "")

    run()
    entries = [*tmp_path.glob("*-cache"), *tmp_path.glob("traced/*")]
    assert {entry.parent.name for entry in entries} == {tmp_path.name, "traced"}
    damaged = {entry: entry.read_bytes()[:-40] + bytes(20) for entry in entries}
    for entry, data in damaged.items():
        entry.write_bytes(data)
    run()
    assert all(entry.read_bytes() != data for entry, data in damaged.items())


def test_a_remote_folder_makes_no_local_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXVAX_NO_CACHE", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    assert cache_folder(disabled=False) == "gs://bucket/programs"
    assert not list(tmp_path.iterdir())
