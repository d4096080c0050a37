"""Real workers and real ranks, all on 127.0.0.1."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import phi4nb as p4

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


def everything(theory, flow, executor):
    options = {"seed": 0, "executor": executor}
    return [
        p4.free_energy(theory, "flow", flow=flow, n_samples=300_000, **options),
        p4.free_energy(theory, "hmc", n_samples=60_000, **options),
        p4.scan(theory, [0.1, 0.2], n_samples=60_000, **options),
        p4.checks.repeated_runs(theory, flow, n_runs=3, n_samples=20_000, **options).numbers,
    ]


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(torch.set_num_threads, torch.get_num_threads())
        yield client


def test_the_answer_does_not_depend_on_the_workers(small, small_flow, client):
    alone = everything(small, small_flow, None)
    with ThreadPoolExecutor(3) as threads:
        assert everything(small, small_flow, threads) == alone
    assert everything(small, small_flow, client) == alone


def test_a_worker_killed_in_mid_run_changes_nothing(small, small_flow, client):
    options = {"flow": small_flow, "n_samples": 1_500_000, "cross_check": False, "seed": 0}
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(stage, fraction):
        if victims:
            assert fraction < 0.5
            os.kill(victims.pop(), 9)

    result = p4.free_energy(small, "flow", executor=client, progress=kill_once, **options)
    assert not victims and result == p4.free_energy(small, "flow", **options)


def test_no_field_travels_back_and_the_ladder_can_still_go_on(small):
    returned = []

    class Recording(ThreadPoolExecutor):
        def submit(self, task):
            future = super().submit(task)
            returned.append(future.result())
            return future

    with Recording(1) as executor:
        remote = p4.free_energy(small, "hmc", n_samples=30_000, seed=0, executor=executor).ladder
    assert returned and all(records.shape[:2] == (8, 6) for records in returned)
    local = p4.free_energy(small, "hmc", n_samples=30_000, seed=0).ladder
    assert np.array_equal(remote.extend(5).rungs[-1].records, local.extend(5).rungs[-1].records)


def test_training_under_torchrun(small, tmp_path):
    (tmp_path / "train.py").write_text(
        "import os, phi4nb as p4\n"
        "flow = p4.train_flow(p4.Phi4((16, 2), 0.2, 0.022), seed=0, steps=30)\n"
        "p4.save(flow, f\"rank{os.environ['RANK']}.phi4\")\n"
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *launch, "train.py"],
        cwd=tmp_path,
        env=environment,
        check=True,
        timeout=200,
    )
    first, second = (p4.load(tmp_path / f"rank{rank}.phi4") for rank in (0, 1))
    assert torch.equal(first.theta, second.theta) and first.history.batch_size == 512
    alone = p4.train_flow(small, seed=0, steps=1)
    assert first.history.beta_free_energy[0] != alone.history.beta_free_energy[0]
    assert first.history.var_c[-1] < first.history.var_c[0] / 10
