"""The CPU, standing in for a GPU."""

import contextlib
from unittest import mock

import jax


@contextlib.contextmanager
def accelerator():
    """Inside, jaxvax takes the CPU for a CUDA device, with batches small enough for it.

    JAX traces anew for another default device, so no program crosses this block's edge.
    """
    with (
        mock.patch("jaxvax._compile._platform", lambda: "cuda"),
        mock.patch("jaxvax._batch._WIDTH", 3),
        jax.default_device(jax.devices("cpu")[0]),
    ):
        yield


def for_cuda(jitted, *arguments):
    """The program's text. Export lowers it, and refuses host callbacks and unlisted routines."""
    return jax.export.export(jitted, platforms=["cuda"])(*arguments).mlir_module()
