"""What Windows, GPUs and HDF5 do that this machine does not, played by stand-ins."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, assert_matches_reference
from phi4nb.checks import selftest
from phi4nb.cli import main
from phi4nb.mcmc import stack
from phi4nb.support import archive, devices, tasks
from phi4nb.support.devices import require_memory
from phi4nb.support.limits import free_memory
from phi4nb.training import ranks
from phi4nb.widgets.work.background import Background


@pytest.fixture
def scanner(monkeypatch):
    """Refuses as many renames as the list that it returns has entries."""
    refusals, rename = [], Path.replace

    def held(source, target):
        if refusals:
            raise refusals.pop()
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(archive, "RENAME_PAUSES", (0, 0))
    return refusals


def test_a_refused_rename_is_tried_again(small_flow, scanner, tmp_path):
    scanner += [PermissionError("in use")] * 2
    p4.save(small_flow, path := tmp_path / "flow.phi4")
    assert p4.load(path).history == small_flow.history and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_that_stays_held_does_not_end_the_run(small, scanner, tmp_path):
    scanner += [PermissionError("in use")] * 3
    with pytest.warns(RuntimeWarning, match="The run goes on"):
        p4.hmc(small, 100, seed=0, checkpoint=(path := tmp_path / "chain.phi4"))
    assert p4.load(path).n_steps == 100


def test_a_full_disk_is_named_and_does_not_end_a_run(small, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    chain = p4.hmc(small, 10, seed=0, checkpoint=(path := tmp_path / "chain.phi4"))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"other\.phi4: No space") as caught:
        p4.save(chain, tmp_path / "other.phi4")
    with pytest.warns(RuntimeWarning, match=r"chain\.phi4: No space"):
        assert p4.hmc(small, 20, seed=0, checkpoint=path).n_steps == 20
    assert caught.value.errno == errno.ENOSPC and p4.load(path).n_steps == 10


@pytest.mark.parametrize(
    "files",
    [
        {"": "0::/", "memory.max": "3000000", "memory.current": "1000000"},
        {
            "": "5:cpu:/\n4:memory:/hidden/job",
            "memory/memory.limit_in_bytes": "3000000",
            "memory/memory.usage_in_bytes": "1500000",
            "memory/memory.stat": "total_inactive_file 500000",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_the_memory_check_sees_a_containers_limit(files, small, tmp_path, monkeypatch):
    for name, text in files.items():
        path = tmp_path / ("sys/fs/cgroup/" + name if name else "proc/self/cgroup")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(devices, "free_memory", lambda: free_memory(tmp_path))
    with pytest.raises(ValueError, match=r"0\.002 GB is free"):
        p4.hmc(small, 10_000)


def test_no_wait_is_without_a_timeout(monkeypatch):
    release, wait, join = threading.Event(), threading.Condition.wait, threading.Thread.join
    background, future = Background(), Future()
    background.start(lambda job: release.wait())
    finisher = threading.Timer(
        0.3, lambda: (future.set_result(7), threading.Timer(0.3, release.set).start())
    )
    finisher.start()

    def bounded(original):
        def checked(self, timeout=None):
            assert timeout is not None or threading.current_thread() is not caller
            return original(self, timeout)

        return checked

    caller = threading.current_thread()
    monkeypatch.setattr(threading.Condition, "wait", bounded(wait))
    monkeypatch.setattr(threading.Thread, "join", bounded(join))
    assert tasks.result_of(future) == 7
    background.wait()
    assert not background.busy


def test_printing_survives_cp1252():
    program = """
import phi4nb as p4, warnings
from dataclasses import replace
warnings.simplefilter("ignore")
theory = p4.Phi4((4, 2), 0.2, 0.5)
result, chain = p4.free_energy(theory, "hmc", n_samples=500), p4.hmc(theory, 30, start="hot")
for item in (theory, result, [result], result.ladder, chain, p4.scan(theory, [0.1], n_samples=500),
             p4.train_flow(theory, steps=1), p4.checks.error_methods(chain, 5),
             replace(result, observables={"\\u03c8": result.log_z})):
    print(item)
"""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "kappa = 0.2, lambda = 0.5" in done.stdout.decode("cp1252")
    assert done.stdout.count(b"\\u") == 1  # the user's own psi


def test_hdf5_with_links_and_empty_datasets(tmp_path):
    fields = np.arange(24.0).reshape(4, 3, 2)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["phi"] = fields
    with h5py.File(path := tmp_path / "index.h5", "w") as file:
        file["run/phi"] = h5py.ExternalLink("data.h5", "/phi")
        file["latest"], file["run/up"] = h5py.SoftLink("/run/phi"), h5py.SoftLink("/")
        file["lost"], file["elsewhere"] = h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "/")
        file["nothing"], file["not_yet"] = h5py.Empty("f8"), np.empty((0, 3, 2))
    for key in (None, "latest", "/run/phi"):
        assert np.array_equal(p4.read_configurations(path, key), fields)


def test_a_locked_hdf5_file_is_not_called_damaged(tmp_path):
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file["phi"] = np.ones((4, 3, 2))
    program = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="is locked"):
            p4.read_configurations(path)


def test_log_prob_keeps_no_graph_and_is_still_differentiable(monkeypatch):
    flow = p4.SpectralFlow(p4.Phi4((8, 8), 0.2, 0.1))
    phi = flow.sample(400, seed=0)[0]

    def kept_bytes_and_gradient():
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.nbytes) or t, lambda t: t
        ):
            log_q = flow.log_prob(phi)
        return sum(sizes), torch.autograd.grad(log_q.sum(), flow.theta)[0]

    whole = kept_bytes_and_gradient()
    monkeypatch.setattr(p4.SpectralFlow, "batch_rows", 100)
    in_batches = kept_bytes_and_gradient()
    assert in_batches[0] < whole[0] / 10
    assert torch.allclose(in_batches[1], whole[1], rtol=1e-3, atol=1e-2)


def test_torchs_gpu_cache_counts_as_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (1e9, 16e9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 12e9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2e9)
    require_memory(10e9, "this", torch.device("cuda"))
    with pytest.raises(ValueError, match="11 GB is free"):
        require_memory(12e9, "this", torch.device("cuda"))


def test_batches_that_do_not_fit_are_halved(small, monkeypatch):
    def refusing(method):
        def call(flow, batch, *rest):
            if len(batch) > 100:
                raise torch.cuda.OutOfMemoryError
            return method(flow, batch, *rest)

        return call

    for name in ("push", "pull"):
        monkeypatch.setattr(p4.SpectralFlow, name, refusing(getattr(p4.SpectralFlow, name)))
    flow = p4.train_flow(small, seed=0, steps=10)
    result = p4.free_energy(small, "bridge", flow=flow, n_samples=3000, seed=0)
    assert result.n_samples == 3000 and result.ess > 0.9
    assert len(flow.sample(1000, seed=0)[0].unique(dim=0)) == 1000
    assert_agree(result.log_z, p4.exact_log_z(small))


def test_the_selftest_reports_wrong_numbers_and_errors(monkeypatch, capsys):
    def exact_for(theory):
        return lambda context: p4.free_energy(theory, "exact")

    def broken(context):
        raise RuntimeError("no such kernel")

    ring = selftest.RING
    routes = {"right": exact_for(ring), "broken": broken, "wrong": exact_for(ring.replace(h=0.1))}
    monkeypatch.setattr(selftest, "ROUTES", {name: (ring, run) for name, run in routes.items()})
    assert main(["selftest", "--no-timing"]) == 2
    report, error = capsys.readouterr()
    assert report.count("passed") == 1 and report.count("FAILED") == 2
    assert "no such kernel" in report and "the selftest failed" in error


def test_apples_gpu_is_replaced_by_the_cpu(small, monkeypatch, caplog):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert p4.train_flow(small, steps=0, device="mps").device.type == "cpu"
    assert "mps lacks" in caplog.text


@pytest.mark.parametrize(("device", "expected"), [("cuda", 3), ("cuda:1", 1)])
def test_a_rank_takes_its_gpu_before_it_joins(monkeypatch, device, expected):
    calls = []
    for name, value in {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "4", "LOCAL_RANK": "3"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.distributed, "init_process_group", calls.append)
    ranks.join_ranks(torch.device(device))
    assert calls == [expected, "nccl"]


def test_the_torch_ladder_runs_its_rungs_as_one_batch(small, monkeypatch):
    sizes, run_torch = set(), stack.run_torch

    def recording(theory, phi, *more):
        sizes.add(len(phi))
        return run_torch(theory, phi, *more)

    monkeypatch.setattr(stack, "run_torch", recording)
    result = p4.free_energy(small, "hmc", n_samples=20_000, dtype="float32", seed=0)
    assert sizes == {8 * len(result.ladder.rungs)}
    assert_matches_reference(result)
    theory = stack.Stacked(small, torch.zeros(3, device="meta"))
    assert theory.force(torch.empty(3, *small.shape, device="meta")).is_meta
