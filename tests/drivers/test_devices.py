"""Several devices, and several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.slow
@pytest.mark.parametrize("check", ["parameters", "explicit", "data", "shard_map", "psum", "batch"])
def test_on_four_devices(check):
    subprocess.run([sys.executable, SCRIPTS / "sharded.py", check], check=True, timeout=300)


def in_two_processes(script, data, path):
    """What each process printed."""
    np.save(path, data)
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, SCRIPTS / script, address]
    processes = [
        subprocess.Popen([*command, k, path], stdout=subprocess.PIPE, text=True) for k in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return outputs


@pytest.mark.slow
def test_two_processes_get_the_answer_of_one(tmp_path):
    data = np.random.default_rng(0).normal(size=(200, 4)) + 0.2
    outputs = in_two_processes("distributed.py", data, tmp_path / "data.npy")
    alone = qnjax.lbfgs(lambda w: jnp.sum(jax.nn.softplus(data @ w)), np.zeros(4))
    for output in outputs:
        success, *x = output.split("solution")[1].splitlines()[0].split()
        assert success == "True"
        assert_allclose(np.array(x, float), alone.x, rtol=1e-9)


@pytest.mark.slow
def test_two_processes_share_out_fits_and_constrained_problems(tmp_path):
    def decay(t, a, b):
        return a * np.exp(-b * t)

    rng, t = np.random.default_rng(0), np.arange(6.0)
    truth = rng.uniform([0.5, 0.2], [3, 1], (22, 2))
    rows = decay(t, *truth.T[..., None]) + 0.01 * rng.normal(size=(22, 6))
    in_two_processes("distributed_batches.py", rows, path := tmp_path / "rows.npy")

    fits = [scipy.optimize.curve_fit(decay, t, y, ftol=1e-14, xtol=1e-14) for y in rows]
    excess = np.maximum(np.linalg.norm(rows, axis=1) / 2, 1)  # Of each row, over the ball's radius.
    assert 0 < np.sum(excess > 1) < len(rows)
    for number in range(2):
        found = np.load(f"{path}.{number}.npz")
        assert found["success"].all()
        assert_allclose(found["params"], 2 * [[fit[0] for fit in fits]], rtol=1e-6)
        assert_allclose(found["covariance"], 2 * [[fit[1] for fit in fits]], rtol=1e-4)
        assert_allclose(found["x"], rows / excess[:, None], atol=1e-7)
        assert_allclose(found["multipliers"], excess - 1, atol=1e-6)
