"""One of the two processes that test_devices.py starts."""

import sys

import jax
import numpy as np

import jaxdisc as jd

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    coordinator_address="127.0.0.1:29500",
    coordinator_bind_address="127.0.0.1:29500",
    num_processes=2,
    process_id=int(sys.argv[1]),
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)
mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), "states")
process = jd.VAR(coefs=[[0.6, 0.1], [0.2, 0.5]], cov=[[1, 0.2], [0.2, 1]])
single, spread = jd.maxent(process, 9), jd.maxent(process, 9, mesh=mesh)
assert mesh.size == 2 and not spread.factors[0].is_fully_addressable
v = np.random.default_rng(0).random(81)
for operation in (lambda c: c.expect(v), lambda c: c.push(v), lambda c: c.stationary(), lambda c: c.states):
    np.testing.assert_allclose(operation(spread), operation(single), atol=1e-12, rtol=0)
print("agrees")
jax.distributed.shutdown()
