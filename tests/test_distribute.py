import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import vampjax as vj

WORKER = """
import sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
output, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import vampjax as vj

x = np.zeros(2048)
x[::25] = 1

def recover(seed):
    key = jax.random.key(seed)
    A = vj.fijl(key, x.shape, 0.3, 3)
    y, noise_var = vj.measure(key, A, x, 30)
    return vj.solve(A, y, vj.bernoulli_gaussian(0.04, 1.0), noise_var, max_iters=6)

spread = vj.distribute if jax.device_count() > 1 else lambda f: jax.jit(jax.vmap(f))
sol = spread(recover)(np.arange(45))
np.savez(output, x=sol.x, devices=len(sol.x.sharding.device_set))
"""


def run_workers(devices, *argument_lists):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    # A proxy must not get between two processes on loopback.
    environment = {
        name: value for name, value in environment.items() if "proxy" not in name.lower()
    }
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, *map(str, arguments)], env=environment)
        for arguments in argument_lists
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(arguments[0]) for arguments in argument_lists]


@pytest.mark.slow
def test_devices_and_processes_give_the_single_device_result(tmp_path):
    (single,) = run_workers(1, [tmp_path / "single.npz"])
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    results = run_workers(4, [tmp_path / "devices.npz"])
    results += run_workers(2, *([tmp_path / f"{rank}.npz", address, rank] for rank in range(2)))
    assert single["x"][:, ::25].mean() > 0.9
    for result in results:
        assert result["devices"] == 4
        assert_allclose(result["x"], single["x"], atol=1e-7)


def test_ragged_arguments_are_refused():
    with pytest.raises(ValueError, match="batch along its first axis"):
        vj.distribute(lambda a, b: a + b)(np.ones(3), np.ones(4))
