"""Tensor networks and the infinite volume, against exact and published values."""

import csv
import json
import math

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import DATA, PHYSICS, REFERENCES, STRIPS, assert_agree, sound
from phi4nb.cli import main
from phi4nb.estimators.tensor import quick_free_energy
from phi4nb.studies.infinite_volume import MEASURED, from_results
from phi4nb.theory.exact.solutions import exact_mean_action
from phi4nb.theory.tensors import series
from phi4nb.theory.tensors.sites import Sites
from phi4nb.theory.tensors.torus import contract, pressure_of_blocks
from phi4nb.widgets.views.thermodynamics import exact_result

COVERED = 3  # errors; nothing here is random
EASY = p4.Phi4((16, 16), 0.15, 0.5)


@pytest.fixture(autouse=True)
def few_states(request, monkeypatch):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(series, "STATES", (6, 8, 10, 13))


def bulk_rows():
    for row in csv.DictReader((DATA / "bulk.csv").read_text().splitlines()):
        if row["n_components"] == "1" and row["abs_magnetization"]:

            def potential(x, text=row["potential"]):
                return eval(text, {"x": x, "cos": torch.cos})

            theory = p4.ScalarTheory((48, 64), float(row["kappa"]), potential)
            pressure = p4.Estimate(float(row["pressure"]), float(row["pressure_error"]))
            name = f"{row['potential']} at {row['kappa']}"
            yield pytest.param(theory, pressure, float(row["abs_magnetization"]), id=name)


BULK = list(bulk_rows())


@pytest.mark.parametrize("theory, pressure, magnetization", BULK)
def test_the_bulk(theory, pressure, magnetization):
    bulk = p4.infinite_volume(theory)
    assert bulk.reliable and bulk.pressure.error < 1e-8
    assert_agree(bulk.pressure, pressure, COVERED)
    assert bulk.abs_magnetization.value == pytest.approx(magnetization, abs=2e-5)


def test_a_large_ordered_lattice_has_two_vacua():
    result = p4.free_energy(p4.Phi4((300, 256), 0.3, 0.022), "tensor")
    bulk = p4.infinite_volume(result.theory)
    assert result.reliable and result.log_z.error < 0.01
    assert_agree(result.log_z, 300 * 256 * bulk.pressure + math.log(2), COVERED)


@pytest.mark.parametrize(
    "theory",
    [
        p4.Phi4((25, 18), 0.2, 0),
        p4.Phi4((32, 16), (0.3, 0.1), 0, h=0.05),
        p4.Phi4((16, 17), -0.2, 0),
        p4.Phi4((16, 16), -0.18, 0, h=0.1),
        p4.Phi4((16, 16), 0.22, 0, antiperiodic=(0,), open=(1,)),
        p4.Phi4((9, 16), (0, 0.3), 0),
        p4.Phi4((16, 8), 0.3, 0.022),
        *list(STRIPS)[::2],
    ],
    ids=str,
)
def test_the_network_alone_covers_the_truth(theory):
    result = quick_free_energy(theory, 13)
    exact = STRIPS.get(theory) or REFERENCES.get(theory, [None])[0] or p4.exact_log_z(theory)
    assert result.reliable
    assert_agree(result.log_z, exact, COVERED)
    if theory.local_action.potential.is_free:
        assert_agree(result.mean_action, exact_mean_action(theory), COVERED)


def test_a_strip_gets_its_transfer_matrix_and_the_networks_observables():
    in_a_field = next(theory for theory in PHYSICS if min(theory.shape) < 4)
    plain, known = in_a_field.replace(h=0), PHYSICS[in_a_field]
    result = p4.free_energy(in_a_field, "tensor", observables="magnetization")
    assert result.log_z == p4.exact_log_z(in_a_field) and "transfer matrix" in result.steps[0]
    assert_agree(result.observables["magnetization"], known["magnetization_at_h"], COVERED)
    heat = p4.free_energy(plain, "tensor", observables="specific_heat").observables
    assert_agree(heat["specific_heat"], known["specific_heat"], COVERED)


def test_observables_against_a_chain():
    theory, names = p4.Phi4((16, 16), 0.3, 1), ["two_point_susceptibility", "binder_cumulant"]
    result = p4.free_energy(theory, "tensor", observables=names)
    chain = p4.hmc(theory, 6000, seed=0, cluster=True)
    assert result.reliable
    assert_agree(result.mean_action, chain.estimate("action"))
    for name in names:
        assert_agree(result.observables[name], chain.estimate(name))


def test_the_critical_point_has_the_ising_ratio():
    wall = p4.interface_free_energy(p4.Phi4((32, 32), 0.3403005, 1), method="tensor")
    assert wall.reliable and math.exp(-wall.value) == pytest.approx(0.37288, abs=0.005)


def test_a_wall_that_the_network_cannot_hold_is_flagged():
    with pytest.warns(p4.ReliabilityWarning, match="wall"):
        result = p4.free_energy(p4.Phi4((32, 32), 0.3, 0.022, antiperiodic=(0,)), "tensor")
    assert not result.reliable


def test_limits_and_stopping():
    critical = p4.Phi4((64, 64), 0.2705, 0.022)
    hurried = p4.free_energy(critical, "tensor", max_seconds=1e-3)
    assert not hurried.reliable and "max_seconds" in hurried.warnings[0]
    short = p4.free_energy(critical, "tensor", target_error=1e-9, max_seconds=3)
    assert short.warnings and short.log_z.error > 1e-9

    def interrupt(stage, fraction):
        raise KeyboardInterrupt(stage)

    with pytest.raises(KeyboardInterrupt, match="tensor network"):
        p4.free_energy(critical, "tensor", progress=interrupt)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: p4.free_energy(EASY, "exact"), '"tensor"'),
        (lambda: p4.free_energy(EASY.replace(shape=(4, 4, 4)), "tensor"), "two dimensions"),
        (lambda: p4.free_energy(EASY, "tensor", observables="susceptibility"), "use a flow"),
        (lambda: p4.free_energy(EASY, "tensor", observables={"own": abs}), "use a flow"),
        (lambda: p4.free_energy(EASY, "tensor", ladder="auto"), "ladder"),
        (lambda: p4.free_energy(EASY, "tensor", checkpoint="unused"), "checkpoint"),
        (lambda: p4.free_energy(p4.CustomAction(EASY.action, EASY.shape), "tensor"), "Phi4"),
        (lambda: p4.infinite_volume(p4.CustomAction(EASY.action, EASY.shape)), "Phi4"),
        (lambda: p4.infinite_volume(EASY, sizes=[4, 8]), "sizes"),
        (lambda: p4.infinite_volume(p4.Phi4((3, 3), 0.3, 0, open=(0, 1))), "diverges"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_a_scan_is_saved_drawn_and_solved_in_between(tmp_path):
    curve = p4.scan(EASY, [0.1, 0.2], "tensor")
    p4.save(curve, tmp_path / "scan.phi4")
    between = p4.load(tmp_path / "scan.phi4").at(0.15)
    assert between.log_z.value == pytest.approx(
        p4.free_energy(EASY, "tensor").log_z.value, abs=1e-4
    )
    low, high = curve.two_point_susceptibility.value
    assert low < between.observables["two_point_susceptibility"].value < high
    assert len(curve.plot()) == 3 and "states" in between.plot().get_xlabel()


def test_an_equation_of_state_the_command_and_the_explorer(capsys):
    theory, options = p4.Phi4((16, 2), 0.2, 0.5), {"vacuum_n_t": 16, "neighbours": False}
    state = p4.equation_of_state(theory, [2], "tensor", **options)
    sampled = sound(lambda seed: p4.free_energy(state.vacuum.theory, seed=seed, n_samples=20_000))
    assert state.reliable.all() and state.points[0].value > 0
    assert_agree(state.vacuum.log_z, sampled.log_z)
    assert_agree(exact_result(sampled.theory, with_entropy=True).entropy, sampled.entropy)
    line = "free-energy --shape 16x16 --kappa 0.2 --lam 0.5 --method tensor --json"
    assert main(line.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["log_z"]["value"] == pytest.approx(state.vacuum.log_z.value)


@pytest.mark.parametrize(
    "kappas", [(0.05, 0.05), (0.24, 0.24), (0.1, 0.35), (-0.3, 0.15), (1e-3, 0.4), (0, 0.4)]
)
def test_the_correlation_length_of_a_free_field(kappas):
    bulk = p4.infinite_volume(p4.Phi4((4, 4), kappas, 0))
    exact = 1 / math.acosh((1 - 2 * abs(kappas[0])) / (2 * kappas[1]))
    assert bulk.reliable and bulk.correlation_length.error < 0.1 * exact
    assert_agree(bulk.correlation_length, exact, COVERED)


def test_at_the_transition_only_the_pressure_is_trusted(tmp_path):
    with pytest.warns(p4.ReliabilityWarning, match="too near"):
        bulk = p4.infinite_volume(p4.Phi4((4, 4), 0.3403005, 1), max_seconds=2)
    p4.save(bulk, tmp_path / "bulk.phi4")
    p4.export(bulk, tmp_path / "bulk.csv")
    loaded = p4.load(tmp_path / "bulk.phi4")
    assert loaded.to_dict() == bulk.to_dict() and len(loaded.plot()) == 3
    assert loaded.pressure.reliable and not loaded.abs_magnetization.reliable
    assert_agree(loaded.pressure, p4.Estimate(1.2152408707, 3e-8), COVERED)
    assert "pressure_error" in (tmp_path / "bulk.csv").read_text("utf-8")


def test_a_first_order_transition_has_no_metastable_branch():
    kappas, sextic = np.linspace(0.08, 0.2, 7), {2: 2.5, 4: -1.2, 6: 0.17}
    bulks = [
        p4.infinite_volume(p4.ScalarTheory((4, 4), k, sextic), max_seconds=1e-3) for k in kappas
    ]
    for bulk in bulks:  # blocks need no rim, and so favour no phase
        blocks = pressure_of_blocks(contract(Sites(bulk.theory), 10).last, 10)[0]
        assert bulk.pressure.value == pytest.approx(blocks, abs=1e-3)
    assert bulks[0].abs_magnetization.value < 1e-6 and bulks[-1].abs_magnetization.value > 1


def test_sampled_limits_meet_the_corners():
    theory = p4.Phi4((4, 4), 0.31, 0.022)
    options = {"observables": MEASURED, "n_samples": 20_000, "seed": 0}
    sampled = from_results(
        [p4.free_energy(theory.replace(shape=(n, n)), **options) for n in (6, 8, 12)]
    )
    corners = p4.infinite_volume(theory)
    for name in ("pressure", "abs_magnetization", "correlation_length"):
        assert_agree(getattr(sampled, name), getattr(corners, name))


def test_three_dimensions_near_the_transition_are_flagged(tmp_path):
    with pytest.warns(p4.ReliabilityWarning, match="too near"):
        bulk = p4.infinite_volume(
            p4.Phi4((2, 2, 2), 0.166, 0), sizes=[2, 4, 6], n_samples=10_000, seed=0
        )
    p4.save(bulk, tmp_path / "bulk.phi4")
    loaded = p4.load(tmp_path / "bulk.phi4")
    assert not loaded.pressure.reliable and len(loaded.results) == len(loaded.plot()) == 3


def test_the_checks_compare_a_flow_with_the_network():
    theory = p4.Phi4((10, 10), 0.15, 0.5)
    flow = p4.train_flow(theory, seed=0, steps=30)
    report = p4.run_checks(theory, flow, n_samples=2**15, seed=0)
    assert_agree(*report["Against tensors"].numbers.values())
    assert "ln Z (tensor)" in report["KL against Var C"].numbers


def test_an_antiferromagnets_response_is_flagged():
    with pytest.warns(p4.ReliabilityWarning, match="κ < 0"):
        p4.free_energy(EASY.replace(kappa=-0.2), "tensor", observables="two_point_susceptibility")
