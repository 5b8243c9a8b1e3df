"""Several devices, two processes on loopback and a float32 search all give the one-device answer."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import nmix_jax as nm
from nmix_jax.inference.results.result import state_of
from tests import direct_open
from tests.inference.distributed import member


@pytest.fixture(scope="module")
def alone():
    with warnings.catch_warnings(action="ignore", category=nm.FitWarning):  # The chain is short.
        return member.results(nm.example_survey())


def launch(*roles):
    """What each process printed."""
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command = [sys.executable, Path(member.__file__)]
    processes = [
        subprocess.Popen(
            [*command, *role], stdout=subprocess.PIPE, text=True, env=environment | {"PYTHONHASHSEED": str(seed)}
        )
        for seed, role in enumerate(roles)
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [json.loads(line) for output in outputs for line in output.splitlines() if line.startswith("{")]


def host_is_loopback():
    try:
        addresses = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(ipaddress.ip_address(address[4][0]).is_loopback for address in addresses)


def pair(role):
    if not host_is_loopback():
        pytest.skip("JAX's collectives listen on the host name's address, which here is not loopback.")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return launch(*[(role, str(rank), str(port)) for rank in range(2)])


def assert_same(got, wanted):
    for name in ("loglik", "bic", "coef", "se"):
        np.testing.assert_allclose(got[name], wanted[name], rtol=1e-5, err_msg=name)
    error = np.sqrt(sum(np.square(x["sd"]) / x["ess"] for x in (got, wanted)))
    assert (np.abs(np.subtract(got["mean"], wanted["mean"])) < 4 * error).all()
    np.testing.assert_allclose(got["sd"], wanted["sd"], rtol=0.25)  # Half the data, or twice, would be √2 out.


def test_three_devices(alone):
    (got,) = launch(["devices"])
    assert (got["devices"], got["meshes"]) == (3, [3])
    assert got["chosen"] == [2]
    assert got["loglik_there"] == pytest.approx(alone["loglik"], abs=1e-9)
    assert_same(got, alone)


def test_two_processes_that_each_hold_part(alone):
    first, second = pair("whole")
    assert "In process 1" in first["mistake"]
    assert "nonsense" in first.pop("mistake")
    assert "nonsense" in second.pop("mistake")
    assert first.pop("late") == f"In process 1: {second.pop('late')}"
    assert first == second
    assert first["long"] == [0, 9000]
    assert first["optimised"]["steps"] <= 2
    np.testing.assert_allclose(first["optimised"]["coef"], alone["coef"], atol=1e-5)
    assert_same(first, alone)


def test_a_process_that_dies_is_an_error():
    assert pair("dying") == [{"error": "Another process has stopped answering, so the run cannot go on."}]


def test_distributed_needs_jax_to_be_set_up():
    with pytest.raises(nm.InputError, match=r"jax\.distributed\.initialize"):
        nm.fit(nm.Closed(), nm.example_survey(), distributed=True)


def test_a_float32_search_is_finished_in_float64(example_fit):
    opened = nm.simulate(nm.Open(), direct_open.design(60, 5, 2), dict.fromkeys(nm.Open().formulas, 0.8), seed=4)
    for double in (example_fit, nm.fit(nm.Open(), opened)):
        single = nm.fit(double.model, double.survey, search="float32")
        assert single.loglik == pytest.approx(double.loglik, abs=1e-8)
        np.testing.assert_allclose(single.se, double.se, rtol=1e-4)
        assert state_of(single).estimate.steps <= 2 < state_of(double).estimate.steps  # Only the finish is counted.
