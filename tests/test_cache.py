"""The folder of compiled programs survives damage, follows the device, and may be remote."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from devices import accelerator

from jaxvax import _compile
from jaxvax._compile import cache_folder, cached_jit

PROGRAM = """
import sys
from jaxvax._compile import cached_jit, np, use_cache
use_cache(sys.argv[1])
program = cached_jit(lambda x: 2 * x + 1)
print(*(np.sum(np.asarray(program(np.arange(size, dtype=float)))) for size in (3, 4)))
"""
WORKER = """
import os, pathlib, jaxvax
from jaxvax._compile import cached_jit, np
from jaxvax._sweep.workers import _on_cluster
folder, program = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]), cached_jit(lambda x: -x)
for size, cached in enumerate([True, False, True, False], 1):
    _on_cluster(cached, program, np.ones(size))
    print(len([file for file in folder.rglob("*") if file.is_file()]))
"""
DEVICES = """
import sys, jaxvax, jax
from jaxvax._compile import cached_jit, np, use_cache
use_cache(sys.argv[1])
program = cached_jit(lambda x: 2 * x + 1)
for device in jax.devices():
    with jax.default_device(device):
        print(program(np.ones(2)).device.id)
squares = jaxvax.batch(lambda x: x**2)(np.arange(5))
print(len(squares.sharding.device_set), squares)
"""


def output_of(script, *arguments, **variables):
    """What a script prints, with no cache but the one that it is told of."""
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and "PREALLOCATE" not in k}
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, env=kept | variables)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_damaged_entries_are_remade_silently_and_the_others_stay(tmp_path):
    assert output_of(PROGRAM, tmp_path) == ["9.0 16.0"]
    (broken, sound), traced = tmp_path.glob("*lambda*-cache"), [*tmp_path.glob("traced/*")]
    # This stands for another model's entry, which the next run will neither read nor remake.
    other = sound.with_name(sound.name.replace("-cache", "0-cache"))
    other.write_bytes(sound.read_bytes())
    assert len(traced) == 2
    damaged = {entry: entry.read_bytes()[:-40] + bytes(20) for entry in (broken, *traced)}
    for entry, data in damaged.items():
        entry.write_bytes(data)
    assert output_of(PROGRAM, tmp_path) == ["9.0 16.0"]
    assert all(entry.read_bytes() != data for entry, data in damaged.items())
    assert other.exists()


def test_a_cluster_worker_uses_its_cache_for_the_sweeps_that_ask(tmp_path):
    counts = output_of(WORKER, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert counts == ["2", "2", "4", "4"]


def test_programs_go_to_the_default_device_and_a_batch_to_all(tmp_path):
    lines = output_of(DEVICES, tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert lines == ["0", "1", "2 [ 0  1  4  9 16]"]


def test_each_platform_has_its_own_entry_and_export(tmp_path, monkeypatch):
    def add_one_on_a_cpu(x):
        return x + _compile.is_sequential()

    monkeypatch.setattr(_compile, "_cache_folder", tmp_path)
    assert cached_jit(add_one_on_a_cpu)(np.zeros(())) == 1
    # The CPU cannot run the second program, which shows what it was exported for.
    with accelerator(), pytest.raises(ValueError, match=r"for platforms '\('cuda',\)'"):
        cached_jit(add_one_on_a_cpu)(np.zeros(()))
    assert len(list(tmp_path.iterdir())) == 2


def test_a_program_that_cannot_be_exported_still_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(_compile, "_cache_folder", tmp_path)
    assert cached_jit(lambda x: jax.pure_callback(np.negative, x, x))(np.ones(())) == -1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("given", "used"), [({}, "false"), ({"PREALLOCATE": "true"}, "true")])
def test_preallocation_is_settled_before_a_backend_can_start(given, used):
    script = "import os, jaxvax; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    variables = {f"XLA_PYTHON_CLIENT_{name}": value for name, value in given.items()}
    assert output_of(script, **variables) == [used]


def test_a_remote_folder_makes_no_local_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXVAX_NO_CACHE", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/programs")
    assert cache_folder(disabled=False) == "gs://bucket/programs"
    assert not list(tmp_path.iterdir())
