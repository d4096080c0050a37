"""Other potentials, a κ for each axis and open axes get all that a plain `Phi4` has."""

import json
import math
import pickle

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import STRIPS, assert_agree, sound
from phi4nb import cli
from phi4nb.ensembles.shared_chain import SharedChain
from phi4nb.support.context import RunContext
from phi4nb.training.growth import grow_flow

SEXTIC = {2: 1.2, 4: -0.2, 6: 0.03}
THREE_WELLS = {2: 4, 4: -1.4, 6: 0.14}
DEEP_WELLS = {2: 16.1, 4: -8, 6: 1}  # at 0 and ±2, behind barriers of nearly 10
FILM = p4.ScalarTheory((8, 2), (0.3, -0.15), {2: 0.8, 3: 0.1, 4: 0.1, 6: 0.01}, 0.05, open=0)


def rippled(x):
    return x**2 - 0.8 * torch.cos(2.5 * x)


def by_brute_force(theory, reach=3.6, n_points=44):
    """ln Z and ⟨S⟩ of a few sites, with bonds that are written out here."""
    grid = torch.linspace(-reach, reach, n_points, dtype=torch.float64)
    phi = torch.cartesian_prod(*[grid] * theory.n_sites).view(-1, *theory.shape)
    action = (theory.potential(phi) - theory.h * phi).flatten(1).sum(1)
    for axis, kappa in enumerate(np.broadcast_to(theory.kappa, theory.ndim)):
        seam = 0 if axis in theory.open else -1 if axis in theory.antiperiodic else 1
        rows = phi.movedim(axis + 1, 0)
        bonds = (rows[1:] * rows[:-1]).sum(0) + seam * rows[0] * rows[-1]
        action -= 2 * kappa * bonds.reshape(len(phi), -1).sum(1)
    log_z = (-action).logsumexp(0) + theory.n_sites * math.log(grid[1] - grid[0])
    return log_z.item(), ((-action).softmax(0) @ action).item()


@pytest.mark.parametrize("theory", STRIPS, ids=str)
def test_exact_strips_match_the_independent_ones(theory):
    assert_agree(p4.exact_log_z(theory), STRIPS[theory])


@pytest.mark.parametrize(
    "theory",
    [
        p4.ScalarTheory((2, 2), (0.25, -0.1), THREE_WELLS, 0.1, antiperiodic=1, open=0),
        p4.ScalarTheory((3,), 0.4, {1: 0.2, 3: -0.3, 4: 0.5}, open=0),
        p4.ScalarTheory((1, 3), (0.1, 0), lambda x: x**4 / 2 + torch.sin(3 * x)),
    ],
    ids=str,
)
def test_the_exact_method_matches_brute_force(theory):
    (log_z, action), result = by_brute_force(theory), p4.free_energy(theory, "exact")
    assert result.log_z.value == pytest.approx(log_z, abs=2e-4)
    assert result.mean_action.value == pytest.approx(action, abs=2e-3)


@pytest.mark.parametrize("method", ["flow", "bridge", "hmc"])
@pytest.mark.parametrize("theory", [FILM, p4.ScalarTheory((6, 2), 0.2, rippled, open=1)], ids=str)
def test_each_method_gives_the_exact_answer(theory, method):
    flow = None if method == "hmc" else p4.train_flow(theory, seed=0, steps=40)
    options = {"n_samples": 30_000, "flow": flow, "observables": "specific_heat"}
    result = p4.free_energy(theory, method, seed=0, **options)
    exact = p4.free_energy(theory, "exact")
    assert result.reliable or method == "flow"  # a briefly trained flow may have a tail
    if result.reliable:
        assert_agree(result.log_z, exact.log_z)
        assert_agree(result.mean_action, exact.mean_action)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_both_back_ends_sample_a_film(backend):
    chain = p4.hmc(FILM, 150, 128, seed=0, n_thermalization=90, backend=backend)
    assert_agree(chain.estimate("action"), p4.free_energy(FILM, "exact").mean_action)


@pytest.mark.parametrize("h", [0, 0.1])
def test_mirrors_carry_chains_between_three_deep_wells(h):
    theory = p4.ScalarTheory((6, 2), (0.05, 0.03), DEEP_WELLS, h, open=0)
    chain = p4.hmc(theory, 3000, seed=0, start=np.zeros((6, 2)))
    assert chain.sampler.cluster_every
    assert_agree(chain.estimate("action"), p4.free_energy(theory, "exact").mean_action)


def test_a_first_order_point_is_solved_or_flagged():
    theory = p4.ScalarTheory((10, 2), 0.17, THREE_WELLS)
    result = p4.free_energy(theory, n_samples=20_000, max_seconds=10, seed=0)
    assert "phases" in result.steps[0] or "minima" in result.steps[0]
    assert not result.reliable or abs(result.log_z.pull(p4.exact_log_z(theory))) < 5


def test_chains_that_are_stuck_in_different_phases_say_so():
    theory = p4.ScalarTheory((24, 24), 0.53, {2: 12, 4: -5, 6: 0.625})
    with pytest.warns(p4.ReliabilityWarning, match="disagree"):
        p4.hmc(theory, 200, seed=0, n_thermalization=200)


def test_chains_do_not_all_stay_in_a_metastable_phase():
    supercooled = p4.ScalarTheory((8, 8), 0.6, {2: 12, 4: -5, 6: 0.625})
    with pytest.warns(p4.ReliabilityWarning, match="disagree"):
        p4.hmc(supercooled, 200, start="hot", seed=0, n_thermalization=200)
    for ladder in ("auto", "paper"):
        with pytest.warns(p4.ReliabilityWarning, match="overlap|disagree"):
            p4.free_energy(supercooled, "hmc", ladder=ladder, n_samples=20_000, seed=0)


def test_a_scan_shares_no_chain_across_a_jump():
    below = p4.ScalarTheory((8, 8), 0.5, {2: 12, 4: -5, 6: 0.625})
    shared = SharedChain(below, RunContext(seed=0))
    assert shared.serves(below) and not shared.serves(below.replace(kappa=0.56))


def test_one_site_between_walls_is_an_ordinary_integral():
    result = p4.free_energy(p4.ScalarTheory((1,), 0.1, {4: 1}, open=0), n_samples=5000, seed=0)
    assert_agree(result.log_z, math.log(2 * math.gamma(1.25)))


@pytest.mark.parametrize("walls", [(0,), (0, 1)])
def test_a_massless_free_field_between_walls_has_a_perfect_flow(walls):
    theory = p4.Phi4((6, 8), 0.25, 0, open=walls)
    hessian = torch.autograd.functional.hessian(theory.action, torch.zeros(6, 8).double())
    log_z = -torch.logdet(hessian.view(48, 48) / (2 * math.pi)).item() / 2
    result = p4.free_energy(theory, "flow", flow=p4.SpectralFlow(theory), n_samples=5000, seed=0)
    assert p4.exact_log_z(theory).value == pytest.approx(log_z) and result.ess > 0.999
    assert_agree(result.log_z, log_z)


@pytest.mark.slow
def test_a_flow_grows_between_walls():
    theory = p4.ScalarTheory((2, 130), (0.2, 0.25), SEXTIC, open=0)
    flow = grow_flow(theory, RunContext(seed=0), seconds=1)
    result = sound(
        lambda seed: p4.free_energy(theory, "bridge", flow=flow, n_samples=9000, seed=seed)
    )
    assert result.ess > 0.5
    assert_agree(result.log_z, p4.exact_log_z(theory))


def test_the_quartic_by_its_powers_is_phi4():
    plain, by_powers = p4.Phi4((4, 4), 0.3, 0.25), p4.ScalarTheory((4, 4), 0.3, {2: 0.5, 4: 0.25})
    one, other = (p4.hmc(each, 50, seed=0, cluster=True).records for each in (plain, by_powers))
    assert np.array_equal(one, other) and plain.replace(kappa=(0.3, 0.3)) == plain


@pytest.mark.parametrize("method", ["hmc", "flow"])
def test_a_scan_keeps_the_ratios_of_the_axes(method, tmp_path):
    theory = p4.ScalarTheory((6, 2), (0.2, 0.1), SEXTIC, open=0)
    p4.save(p4.scan(theory, [0, 0.1], method, n_samples=20_000, seed=0), tmp_path / "scan.phi4")
    between = p4.load(tmp_path / "scan.phi4").at(0.06)
    assert between.theory.kappa == (0.06, 0.03)
    assert_agree(between.log_z, p4.exact_log_z(between.theory))


def test_the_studies_take_any_potential():
    theory = p4.ScalarTheory((8, 2), 0.3, SEXTIC)
    wall = p4.interface_free_energy(theory, method="hmc", n_samples=30_000, seed=0)
    assert_agree(wall, p4.interface_free_energy(theory, method="exact"))
    assert p4.equation_of_state(theory, [1], "exact", vacuum_n_t=3).points[0].value > 0
    potential = p4.effective_potential(theory.replace(kappa=0.35), n_samples=60_000, seed=0)
    assert potential.at(0.0).value > potential.at(2.0).value


def test_the_mass_between_walls_is_that_of_the_longest_wave():
    theory = p4.Phi4((2, 24), (0.3, 0.28), 0, open=0)
    found = p4.mass(p4.hmc(theory, 3000, seed=0, keep_fields=2))
    assert_agree(found, math.acosh((1 - 0.6 * math.cos(math.pi / 3)) / 0.56))
    with pytest.raises(ValueError, match="periodic time axis"):
        p4.mass(p4.hmc(theory.replace(open=(0, 1)), 50, seed=0, keep_fields=2))


def test_with_open_time_the_correlator_averages_the_pairs_that_fit():
    correlator = p4.time_slice_correlator(p4.Phi4((3,), 0.2, 0.5, open=0), [1.0, 2.0, 4.0])
    assert correlator.tolist() == pytest.approx([7, 5, 4])


def test_a_function_is_read_once_and_saved_as_its_table(tmp_path):
    depth = [0.8]
    theory = p4.ScalarTheory((4, 2), 0.2, lambda x: x**2 - depth[0] * torch.cos(2.5 * x))
    depth[0], path = 0.1, tmp_path / "chain.phi4"
    assert theory == theory.replace(potential=rippled) == pickle.loads(pickle.dumps(theory))
    unbroken = p4.hmc(theory, 60, seed=0)
    p4.hmc(theory, 30, seed=0, checkpoint=path)
    assert np.array_equal(p4.load(path).extend(30).records, unbroken.records)
    assert np.array_equal(p4.hmc(theory, 60, seed=0, checkpoint=path).records, unbroken.records)
    with pytest.raises(ValueError, match="another run"):
        p4.hmc(theory.replace(potential=lambda x: x**2), 60, seed=0, checkpoint=path)
    with pytest.raises(ValueError, match="not for the given theory"):
        p4.load(path, theory.replace(kappa=0.1))
    with pytest.raises(ValueError, match="gone or has changed"):
        theory.replace(kappa=0.2499)
    assert p4.ScalarTheory((4, 2), 0.2, rippled).replace(kappa=0.2499).potential(200.0) > 39_999


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"potential": {2: 1, 3: 1}}, "unbounded"),
        ({"potential": {}}, "unbounded"),
        ({"potential": {2: 0.5}}, "not normalisable"),
        ({"potential": {2.5: 1}}, "whole number"),
        ({"potential": {4: math.nan}}, "finite"),
        ({"potential": "x**4"}, "dict of powers"),
        ({"potential": torch.cos}, "unbounded"),
        ({"potential": lambda x: x**4 - 1e-6 * x**6}, "unbounded"),
        ({"potential": lambda x: x**4 + x.sqrt()}, "not finite"),
        ({"potential": lambda x: x**4 + (x > 1)}, "too rough"),
        ({"potential": lambda x: x**4 + torch.rand_like(x)}, "random"),
        ({"potential": lambda x: 1j * x**4}, "one real number"),
        ({"kappa": (0.1, 0.1, 0.1)}, "each of the 2 axes"),
        ({"open": 0, "antiperiodic": 0}, "both open and antiperiodic"),
        ({"open": 2}, "out of range"),
    ],
)
def test_a_bad_theory_is_refused_with_the_cause(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        p4.ScalarTheory(**{"shape": (4, 4), "kappa": 0.2, "potential": SEXTIC} | changes)


@pytest.mark.parametrize("function", [np.cosh, math.cosh, torch.cosh])
def test_numpy_and_plain_functions_serve_too(function):
    theory = p4.ScalarTheory((2,), 0, function)
    assert theory.action([0.5, -2.0]).item() == pytest.approx(math.cosh(0.5) + math.cosh(2), 1e-9)


def test_the_command_takes_powers_kappas_and_walls(capsys):
    flags = "--shape 8x2 --kappa 0.3,0.15 --potential 2:1.2,4:-0.2,6:0.03 --open 0 --method exact"
    assert cli.main(["free-energy", *flags.split(), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["kappa"], found["open"]) == ([0.3, 0.15], [0])
    theory = p4.ScalarTheory((8, 2), (0.3, 0.15), SEXTIC, open=0)
    assert found["log_z"]["value"] == p4.exact_log_z(theory).value
    assert cli.main(["free-energy", *flags.split(), "--lam", "1"]) == 2


def test_a_patched_built_in_action_is_refused_and_leaves_no_trace(monkeypatch):
    theory, action = p4.Phi4((4,), 0.2, 0.5), p4.Phi4.action
    monkeypatch.setattr(p4.Phi4, "action", lambda self, phi: 2 * action(self, phi))
    with pytest.raises(TypeError, match="use a subclass"):
        p4.exact_log_z(theory.replace(kappa=0.123))
    monkeypatch.undo()
    assert p4.hmc(theory, 5, seed=0).sampler.backend == "numba"
