"""One compilation cache for the whole run, so that workers and subprocesses share programs."""

import atexit
import importlib.metadata
import os
import shutil
import tempfile

import pytest

if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxvax-tests-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
# The matrices are tiny, and idle BLAS threads would spin on the other workers' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the run is compiling, and this version's older code generator takes half as long over it.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_configure():
    import jaxvax  # noqa: F401, I001 (It turns on float64 before JAX is imported.)
    import shapes

    shapes.install()


@pytest.fixture(autouse=True)
def quick_compiling(request):
    """Unoptimised programs compile in under half the time, which only long solves would repay."""
    import jax

    optimised = any(map(request.node.get_closest_marker, ("slow", "optimised")))
    jax.config.update("jax_disable_most_optimizations", not optimised)
