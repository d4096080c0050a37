"""The cache of compiled kernels survives first runs that overlap, damage and a full disk."""

import errno
import importlib.util
import logging
import os

import numba
import numpy as np
import pytest

from phi4nb.support.kernels.cache import KernelCache, KernelFiles


@pytest.fixture
def new_process(tmp_path):
    """Gives the same kernel as a process would that has just started."""
    (source := tmp_path / "kernel.py").write_text("def total(x):\n    return x.sum()\n")
    spec = importlib.util.spec_from_file_location(__name__, source)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

    def kernel():
        compiled = numba.njit(module.total)
        compiled._cache = KernelCache(module.total)
        return compiled

    return kernel


def test_first_runs_that_overlap_keep_each_others_code(new_process, monkeypatch):
    one, other, save = new_process(), new_process(), KernelFiles.save

    def overtaken(*given):
        monkeypatch.setattr(KernelFiles, "save", save)
        other(np.arange(4))
        save(*given)

    monkeypatch.setattr(KernelFiles, "save", overtaken)
    one(np.ones(3))
    later = new_process()
    assert (later(np.ones(3)), later(np.arange(4))) == (3, 6) and not later.stats.cache_misses


def test_code_for_another_processor_is_not_loaded(new_process, monkeypatch):
    new_process()(np.ones(3))
    later = new_process()
    codegen = type(later.targetctx.codegen())
    monkeypatch.setattr(codegen, "magic_tuple", lambda self: ("another", "processor"))
    assert later(np.ones(3)) == 3 and not later.stats.cache_hits


def test_a_damaged_file_is_compiled_again_and_replaced(new_process):
    (first := new_process())(np.ones(3))
    (file,) = first._cache._cache_file.folder.glob("*.nbc")
    file.write_bytes(file.read_bytes()[:100])
    for n_hits in (0, 1):
        later = new_process()
        assert later(np.ones(3)) == 3 and len(later.stats.cache_hits) == n_hits


def test_a_full_disk_costs_only_a_sentence(new_process, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with caplog.at_level(logging.WARNING, "phi4nb"):
        assert (kernel := new_process())(np.ones(3)) == 3
    assert "cannot keep its kernels" in caplog.text
    assert not list(kernel._cache._cache_file.folder.glob("*.nbc*"))
