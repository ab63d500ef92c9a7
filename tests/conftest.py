"""Every test runs in float64 with strict promotion, on four virtual devices."""

import gc
import os
import tempfile

# Two workers share two cores, where BLAS threads that wait for each other would slow NumPy down several times.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

# Compiling is most of the suite's time, and these flags make it three times quicker. CI also runs the
# numerical core with JAXDISC_TEST_OPTIMIZED=1, on the code that users get.
if not os.environ.get("JAXDISC_TEST_OPTIMIZED"):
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
jax.config.update("jax_num_cpu_devices", 4)


def pytest_sessionfinish():
    # Pytest ends by collecting garbage, which over all that was traced takes so long that a worker is interrupted.
    gc.freeze()
