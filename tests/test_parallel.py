"""Real workers and real ranks, all on 127.0.0.1."""

import os
import pickle
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import phi4nb as p4
from phi4nb.support import tasks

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
    # Port 0 is any free one: two pytest workers may each start a cluster at the same time.
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        client.run(torch.set_num_threads, torch.get_num_threads())
        yield client


@pytest.mark.full_effort  # as in the workers' processes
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


def test_a_remote_ladder_goes_on_without_replaying(small):
    with ThreadPoolExecutor(1) as executor:
        remote = p4.free_energy(small, "hmc", n_samples=30_000, seed=0, executor=executor).ladder
    local = p4.free_energy(small, "hmc", n_samples=30_000, seed=0).ladder
    assert remote.rungs[-1].sampler.step == local.rungs[-1].sampler.step
    assert np.array_equal(remote.extend(5).rungs[-1].records, local.extend(5).rungs[-1].records)


def test_observables_come_back_from_workers(small, small_flow, client):
    for observables in (["correlator", "susceptibility"], {"hopping": small.hopping}):
        options = {"flow": small_flow, "n_samples": 5000, "observables": observables, "seed": 0}
        remote = p4.free_energy(small, "flow", executor=client, **options)
        assert remote == p4.free_energy(small, "flow", **options)
        assert set(remote.observables) == set(observables)


@pytest.mark.parametrize("forgetful", [False, True])
def test_the_flow_is_sent_once_unless_a_worker_lacks_it(small, small_flow, forgetful):
    sizes = []

    class Pickling(ThreadPoolExecutor):
        def submit(self, task):
            sizes.append(len(sent := pickle.dumps(task)))
            if forgetful and len(sizes) == 2:
                super().submit(tasks._KEPT.clear)
            return super().submit(pickle.loads(sent))

    options = {"flow": small_flow, "n_samples": 600_000, "cross_check": False, "seed": 0}
    with Pickling(1) as executor:
        result = p4.free_energy(small, "flow", executor=executor, **options)
    n_large = sum(size > 10_000 for size in sizes)
    assert n_large > 1 if forgetful else (n_large, len(sizes)) == (1, 3)
    assert result == p4.free_energy(small, "flow", **options)


RANKS = """
import os, pathlib, phi4nb as p4
rank = int(os.environ["RANK"])
theory = p4.Phi4((16, 2), 0.2, 0.022)
pathlib.Path(f"node{rank}").mkdir()  # no folder is shared
for _ in range(2):  # the second call resumes
    flow = p4.train_flow(theory, seed=0, steps=30, checkpoint=f"node{rank}/run.phi4")
p4.save(flow, f"rank{rank}.phi4")
try:
    p4.train_flow(theory.replace(kappa=0.1 * rank), seed=0, steps=1)
except ValueError as error:
    pathlib.Path(f"refused{rank}.txt").write_text(str(error))
"""


@pytest.mark.slow
def test_training_under_torchrun(small, tmp_path):
    (tmp_path / "train.py").write_text(RANKS)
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
    assert len(second.history) == 30
    assert all("theory is" in (tmp_path / f"refused{rank}.txt").read_text() for rank in (0, 1))
