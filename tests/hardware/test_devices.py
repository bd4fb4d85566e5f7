"""Several devices, and several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.parametrize("check", ["parameters", "explicit", "data", "shard_map", "psum", "batch"])
def test_on_four_devices(check):
    subprocess.run([sys.executable, SCRIPTS / "sharded.py", check], check=True, timeout=300)


def test_two_processes_get_the_answer_of_one(tmp_path):
    data = np.random.default_rng(0).normal(size=(200, 4)) + 0.2
    np.save(path := tmp_path / "data.npy", data)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, SCRIPTS / "distributed.py", address]
    processes = [
        subprocess.Popen([*command, k, path], stdout=subprocess.PIPE, text=True) for k in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    alone = qnjax.lbfgs(lambda w: jnp.sum(jax.nn.softplus(data @ w)), np.zeros(4))
    for output in outputs:
        success, *x = output.split("solution")[1].splitlines()[0].split()
        assert success == "True"
        assert_allclose(np.array(x, float), alone.x, rtol=1e-9)
