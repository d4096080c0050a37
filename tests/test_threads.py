"""Using the cores and sharing them: the same numbers at any count, and settings left alone."""

import contextlib
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import threadpoolctl
import torch

import phi4nb as p4
from phi4nb.support import cores
from phi4nb.support.tasks import side_by_side


@pytest.fixture
def threads(monkeypatch):
    """Sets torch's threads for a while, as if the machine had CPUs for them."""
    monkeypatch.setattr(cores, "allowed_cpus", lambda: 64)

    @contextlib.contextmanager
    def set_to(count):
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            with threadpoolctl.threadpool_limits(count, "blas"):
                yield
        finally:
            torch.set_num_threads(before)

    return set_to


def settings():
    """torch's threads here and in a new thread, and those of each BLAS."""
    with ThreadPoolExecutor(1) as pool:
        in_a_new_thread = pool.submit(torch.get_num_threads).result()
    blas = [p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
    return torch.get_num_threads(), in_a_new_thread, blas


def test_a_seed_gives_the_same_numbers_at_any_thread_count(threads):
    theory = p4.Phi4((32, 8), 0.2, 0.022)

    def numbers():
        flow = p4.train_flow(theory, seed=0, steps=3)
        options = {"n_samples": 40_000, "observables": "susceptibility", "seed": 0}
        phi, log_q = p4.MultiscaleFlow(theory).sample(17_000, seed=0)
        return [
            p4.free_energy(theory, "flow", flow=flow, **options),
            p4.free_energy(theory, "bridge", flow=flow, **options),
            [
                hash(each.detach().numpy().tobytes())
                for each in (phi, log_q, flow.log_prob(phi[:9000]))
            ],
        ]

    with threads(1):
        alone = numbers()
    with threads(3):
        assert numbers() == alone


def test_the_callers_settings_come_back(threads, small, small_flow):
    def estimate(progress=None):
        p4.free_energy(small, "flow", flow=small_flow, n_samples=70_000, seed=0, progress=progress)

    def fail(stage, fraction):
        assert torch.get_num_threads() == 1
        raise KeyboardInterrupt

    with threads(3):
        before, n_running = settings(), threading.active_count()
        estimate()
        with pytest.raises(KeyboardInterrupt):
            estimate(fail)
        with ThreadPoolExecutor(3) as pool:  # calls that overlap, as an explorer's do
            list(pool.map(estimate, [None] * 3))
        assert settings() == before and threading.active_count() <= n_running


@pytest.mark.parametrize("last", [0, 1])
def test_blas_comes_back_whichever_thread_ends_last(last):
    def counts():
        return {library["num_threads"] for library in cores._blas().info()}

    before = {library: library.num_threads for library in cores._blas().lib_controllers}
    cores._set_blas_threads(dict.fromkeys(before, 2))
    # Both threads stay alive, as that of a notebook's kernel does.
    with ThreadPoolExecutor(1) as cell, ThreadPoolExecutor(1) as explorer:
        calls = [(thread, cores.one_thread_each()) for thread in (cell, explorer)]
        for thread, call in calls:
            thread.submit(call.__enter__).result()
        for thread, call in (calls[1 - last], calls[last]):
            assert thread.submit(counts).result() == {1}
            thread.submit(call.__exit__, None, None, None).result()
        after = [thread.submit(counts).result() for thread, _ in calls]
    cores._set_blas_threads(before)
    assert after == [{2}, {2}]


def test_batches_do_run_side_by_side(threads):
    meeting = threading.Barrier(3, timeout=60)
    with threads(3), cores.one_thread_each():
        assert sorted(side_by_side(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


def test_a_users_functions_never_run_twice_at_once(threads, small, small_flow):
    inside, callers = [], set()

    def careful(function):
        def wrapped(phi):
            inside.append(None)
            callers.add((threading.get_ident(), len(inside)))
            time.sleep(0.002)
            inside.pop()
            return function(phi)

        return wrapped

    own = p4.CustomAction(careful(small.action), small.shape, z2_symmetric=True)
    options = {"observables": {"action": careful(small.action)}, "cross_check": False}
    with threads(3):
        p4.free_energy(own, "flow", flow=p4.SpectralFlow(own), n_samples=200_000, **options)
    assert len(callers) > 1 and {depth for _, depth in callers} == {1}


def test_the_limits_on_a_process_are_respected(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert cores.allowed_cpus() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    assert cores.allowed_cpus() <= os.cpu_count()
    if hasattr(os, "sched_setaffinity"):
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(allowed)})
        try:
            assert cores.allowed_cpus() == 1
        finally:
            os.sched_setaffinity(0, allowed)


def test_only_the_first_call_compiles_and_it_says_so(tmp_path):
    code = (
        "from phi4nb.support.budget import CLOCK\n"
        "from phi4nb.support.kernels.randomness import uniform\n"
        "uniform(1, 2)\n"
        "print(CLOCK.skipped > 0, CLOCK.pauses)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert first.stderr.count("compiling") == 1 and first.stdout.split() == ["True", "0"]
    assert not second.stderr and second.stdout.split() == ["False", "0"]


def test_a_change_to_a_neighbouring_file_renews_a_cached_kernel(tmp_path):
    copy = shutil.copytree(
        Path(p4.__file__).parent, tmp_path / "phi4nb", ignore=shutil.ignore_patterns("*.nb[ic]")
    )
    code = (
        "from phi4nb.mcmc.compiled.kernel import run_block; print(run_block.py_func.__qualname__)"
    )

    def cache_name():
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)

    before = cache_name()
    with open(copy / "mcmc" / "compiled" / "layout.py", "a") as file:
        file.write("# changed\n")
    assert cache_name() != before
