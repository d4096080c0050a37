import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree
from phi4nb.cli import main
from phi4nb.training.run import TrainingRun

THEORY = p4.Phi4((4, 4), 0.2, 0.5)
HUGE = p4.Phi4((2000,) * 4, 0.1, 0.5)
REFUSED = [
    (lambda: p4.Phi4((4, 4), 0.2, -1), "lam must be at least 0"),
    (lambda: p4.Phi4((4, 4), float("nan"), 1), "kappa must be finite"),
    (lambda: p4.Phi4((4, 4), "0.3", 1), "kappa must be a real number"),
    (lambda: p4.Phi4((4, 4), -0.25, 0), "not normalisable"),
    (lambda: p4.Phi4((), 0.2, 1), "1 to 4 extents"),
    (lambda: p4.Phi4((4, 0), 0.2, 1), "shape must be at least 1"),
    (lambda: p4.Phi4((4, 2.5), 0.2, 1), "whole number"),
    (lambda: p4.Phi4("16x8", 0.2, 1), "such as"),
    (lambda: p4.log_single_site_z(-0.1), "lam"),
    (lambda: THEORY.action(torch.ones(4, 5)), r"\(4, 5\)"),
    (lambda: THEORY.action("field"), "real numbers"),
    (lambda: p4.free_energy((4, 4)), "theory must be"),
    (lambda: p4.free_energy(THEORY, "flwo"), "'flow'"),
    (lambda: p4.free_energy(THEORY, n_samples=0), "n_samples"),
    (lambda: p4.free_energy(THEORY, target_error=0), "target_error"),
    (lambda: p4.free_energy(THEORY, max_seconds=-1), "max_seconds"),
    (lambda: p4.free_energy(THEORY, seed=-1), "seed"),
    (lambda: p4.free_energy(THEORY, device="cuda:99"), "not available"),
    (lambda: p4.free_energy(THEORY, device="abacus"), "not available"),
    (lambda: p4.free_energy(THEORY, dtype=torch.int32), "dtype"),
    (lambda: p4.free_energy(THEORY, executor=4), "executor"),
    (lambda: p4.free_energy(THEORY, ladder="paper"), "does not apply"),
    (lambda: p4.free_energy(THEORY, "hmc", n_samples=5), "at least"),
    (lambda: p4.free_energy(THEORY, observables={"x": torch.sum}), "for each field"),
    (
        lambda: p4.free_energy(THEORY, flow=p4.NiceFlow(THEORY.replace(shape=(4, 2)))),
        "flow has shape",
    ),
    (lambda: p4.free_energy(p4.Phi4((16, 16), 0.2, 1), "exact"), "Covered are"),
    (lambda: p4.free_energy(HUGE), "too large for memory"),
    (lambda: p4.free_energy(HUGE, "hmc"), "too large for memory"),
    (lambda: p4.free_energy(THEORY, "hmc", n_samples=1e11), "too large for memory"),
    (lambda: p4.free_energy(THEORY, n_samples=1e12), "n_samples is too large"),
    (lambda: p4.checks.error_scaling(THEORY, p4.NiceFlow(THEORY), 1e12), "too large for memory"),
    (lambda: p4.hmc(THEORY, n_thermalization=1e12), "n_thermalization is too large"),
    (lambda: p4.train_flow(THEORY, steps=1e12), "steps is too large"),
    (lambda: p4.scan(THEORY, np.linspace(0, 0.2, 10**6)), "at most 100,000"),
    (lambda: p4.scan(THEORY, hs=itertools.count()), "at most 100,000"),
    (lambda: p4.critical_point(1, sizes=range(4, 2000)), "at most 500"),
    (lambda: p4.equation_of_state(THEORY, range(1, 10**4)), "at most 500"),
    (lambda: p4.hmc(HUGE), "too large for memory"),
    (lambda: p4.hmc(THEORY, 10**12), "too large for memory"),
    (lambda: p4.hmc(THEORY, start=np.ones((3, 4, 4))), "n_chains"),
    (lambda: p4.hmc(THEORY, backend="torch", cluster=True), "numba"),
    (lambda: p4.train_flow(THEORY, "realnvp"), "'spectral'"),
    (lambda: p4.train_flow(THEORY, preset="paper"), "does not apply"),
    (lambda: p4.train_flow(THEORY.replace(shape=(3, 4)), odd_sites_exact=True), "even extents"),
    (lambda: p4.NiceFlow(THEORY).sample(10**12), "too large for memory"),
    (lambda: p4.scan(THEORY, []), "at least one"),
    (lambda: p4.scan(THEORY.replace(lam=0), [0.1, 0.3]), "not normalisable"),
    (lambda: p4.CustomAction(lambda phi: phi, (4, 4)), "n actions"),
    (lambda: p4.CustomAction(lambda phi: (phi * phi.roll(1, 0)).sum((-2, -1)), (4, 4)), "mixes"),
    (lambda: p4.free_energy(p4.CustomAction(lambda phi: -(phi**2).sum(), (4,))), "diverges"),
    (lambda: p4.scan(p4.CustomAction(THEORY.action, (4, 4)), [0.1]), "Phi4"),
    (lambda: THEORY.replace(h=float("inf")), "h must be finite"),
    (lambda: THEORY.replace(antiperiodic=(2,)), "antiperiodic is out of range"),
    (lambda: THEORY.replace(antiperiodic=(1, -1)), "twice"),
    (lambda: THEORY.replace(antiperiodic=(True, False)), "whole number"),
    (lambda: p4.Phi4((4, 4), 0.3, 0, antiperiodic=0), "not normalisable"),
    (lambda: p4.BareForm.from_phi4(THEORY.replace(h=0.1)), "no field"),
    (lambda: p4.exact_log_z(p4.Phi4((16, 6), 0.2, 1, h=0.1)), "4 with h"),
    (lambda: p4.exact_log_z(p4.Phi4((16, 2), 0.6, 0.02, antiperiodic=0)), "too dear"),
    (lambda: p4.scan(THEORY), "either kappas or hs"),
    (lambda: p4.scan(THEORY, [0.1], hs=[0.1]), "either kappas or hs"),
    (lambda: p4.scan(THEORY, [0.1], observables=["mass"]), "'effective_mass'"),
    (lambda: p4.scan(THEORY, [0.1], "exact", observables="specific_heat"), "does not apply"),
    (lambda: p4.interface_free_energy(THEORY, axis=2), "axis is out of range"),
    (lambda: p4.interface_free_energy(p4.CustomAction(THEORY.action, (4, 4))), "Phi4"),
    (
        lambda: p4.free_energy(p4.CustomAction(THEORY.action, (4, 4)), observables="specific_heat"),
        "specific_heat needs",
    ),
    (
        lambda: p4.free_energy(THEORY.replace(antiperiodic=0), observables="correlation_length"),
        "momentum zero",
    ),
    (
        lambda: p4.free_energy(THEORY.replace(shape=(4, 1)), observables="correlation_length"),
        "2 time slices",
    ),
    (lambda: p4.mass(THEORY), "source must be"),
    (lambda: p4.mass(p4.free_energy(THEORY.replace(lam=0), "exact")), "no correlator"),
    (lambda: p4.mass(p4.hmc(THEORY, 10, seed=0)), "keep_fields"),
    (lambda: p4.effective_potential(THEORY, n_samples=10), "n_samples must be at least"),
    (lambda: p4.effective_potential(HUGE), "too large for memory"),
    (lambda: p4.critical_point(0), "free field"),
    (lambda: p4.critical_point(1, ndim=4), "2 or 3"),
    (lambda: p4.critical_point(1, sizes=[8, 8]), "at least two"),
    (lambda: p4.critical_point(1, sizes=[8, 10**6]), "too large for memory"),
    (lambda: p4.explore(lam=-1), "lam"),
]


@pytest.mark.parametrize(("call", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_refused_with_the_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.parametrize(
    "call",
    [
        p4.free_energy,
        p4.interface_free_energy,
        lambda theory: p4.train_flow(theory, "auto"),
        lambda theory: p4.scan(theory, [0.1, 0.2], "auto"),
        lambda theory: p4.equation_of_state(theory, [1, 200]),
    ],
)
def test_a_huge_lattice_is_refused_before_any_work(call, monkeypatch):
    monkeypatch.setattr(TrainingRun, "step", lambda *_: pytest.fail("it trained"))
    with pytest.raises(ValueError, match="too large for memory"):
        call(p4.Phi4((200,) * 4, 0.1, 0.5))


def test_numpy_values_and_lists_are_accepted():
    theory = p4.Phi4(np.array([4, 4]), np.float64(0.2), np.array(0.5))
    assert theory == THEORY and hash(theory) == hash(THEORY)
    field = np.ones((4, 4), dtype=">f4")[::-1]
    assert theory.action(field) == pytest.approx(float(theory.action([[1] * 4] * 4)))
    assert p4.NiceFlow(theory).log_prob(field).shape == ()
    with pytest.raises(AttributeError):
        theory.kappa = 0.3


@pytest.mark.parametrize(
    "line",
    [
        "free-energy --shape 16x --kappa 0.3 --lam 1",
        "free-energy --shape 4x4 --kappa nan --lam 1",
        "free-energy --shape 4x4 --kappa 0.3",
        "free-energy --shape 4x4 --kappa 0.3 --lam 1 --device cuda:99",
        "free-energy --shape 4x4 --kappa 0.3 --lam 1 --figure no/such/folder.png",
        "scan --shape 4x4 --lam 1 --kappas 0:1:10000000000",
        "analyze no-such-file",
        "",
    ],
)
def test_command_line_errors_are_one_line(line, capsys):
    assert main(line.split()) == 2
    printed = capsys.readouterr()
    assert (
        printed.out == ""
        and printed.err.startswith("phi4nb: error:")
        and printed.err.count("\n") == 1
    )


def test_command_line_gives_json_and_a_figure(tmp_path, capsys):
    line = "free-energy --shape 16x2 --kappa 0.2 --lam 0.022 --n-samples 2e4 --seed 0 --json"
    assert main([*line.split(), "--figure", str(tmp_path / "run.png")]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["reliable"]
    assert_agree(p4.Estimate(**result["log_z"]), 20.9429293)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_import_is_light_and_changes_no_setting():
    program = """
import os, sys, warnings, numpy, scipy.special, scipy.interpolate, scipy.spatial, torch
def settings():
    return (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
            numpy.geterr(), numpy.get_printoptions(), dict(os.environ), list(warnings.filters))
before = settings()
import phi4nb
assert settings() == before
assert not {"matplotlib", "ipywidgets", "numba", "nbdev", "fastcore"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
