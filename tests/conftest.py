"""Every test runs in float64 with strict promotion, on JAX's default device. Meshes are of virtual CPU devices."""

import gc
import os
import tempfile
from importlib.util import find_spec

import pytest

# Two workers share two cores, where BLAS threads that wait for each other would slow NumPy down several times.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers share an accelerator too, so none may take three quarters of its memory when it starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tests compare with the CPU, and make their meshes of it.
if "cpu" not in (os.environ.get("JAX_PLATFORMS") or "cpu"):
    os.environ["JAX_PLATFORMS"] += ",cpu"

import jax

# Compiling is most of the suite's time, and these flags make it three times quicker. CI also runs the numerical core
# with JAXDISC_TEST_OPTIMIZED=1, on the code that users get. An accelerator always gets that, since its real kernels are
# what there is to test. The flags must be set before JAX looks for one, so we go by the installed plugins.
_MAY_ACCELERATE = os.environ.get("JAX_PLATFORMS") != "cpu" and any(map(find_spec, ("jax_plugins", "libtpu")))
if not (os.environ.get("JAXDISC_TEST_OPTIMIZED") or _MAY_ACCELERATE):
    older = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 10) else ""
    quick = f"--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1{older}"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {quick}"

# Tracing makes many objects that live on, and source locations that no test reads.
gc.set_threshold(200_000, 20, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)

# The command must not write to the cache of whoever runs the tests.
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHE.name

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 4)))


@pytest.fixture(autouse=True)
def on_the_cpu_if_marked(request):
    """A test with the mark `cpu` has the CPU as its default device, and needs all four of them."""
    if not request.node.get_closest_marker("cpu"):
        yield
    elif len(jax.devices("cpu")) < 4:
        pytest.skip("it needs four virtual CPU devices")
    elif jax.default_backend() == "cpu":
        yield
    else:
        with jax.default_device(jax.devices("cpu")[0]):
            yield


def pytest_sessionfinish():
    # Pytest ends by collecting garbage, which over all that was traced takes so long that a worker is interrupted.
    gc.freeze()
