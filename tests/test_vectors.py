"""Complex and O(N) fields, against a plain grid, rings and free fields."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import integrate

import phi4nb as p4
from helpers import assert_agree, assert_rows_match, sound
from phi4nb.cli import main
from phi4nb.estimators.flow.controls import zero_mean_terms
from phi4nb.flows.site_sums import site_sums
from phi4nb.flows.sites import choose_sites
from phi4nb.studies import anchor_row
from phi4nb.support.seeds import torch_generator
from phi4nb.theory.rare_regions import rare_regions
from phi4nb.training import growth

COMPLEX = p4.Phi4((8,), 0.6, 0.5, n_components=2)
SEXTIC = {2: 1.2, 3: -0.1, 4: -0.2, 6: 0.03}
RINGS = {
    "plain": COMPLEX,
    "field": p4.Phi4((6,), 0.7, 1, h=-0.2, n_components=3),
    "twisted": p4.Phi4((7,), -0.6, 0.1, h=0.1, antiperiodic=0, n_components=2),
    "walls": p4.ScalarTheory((6,), 0.3, SEXTIC, open=0, n_components=8),
}
every_ring = pytest.mark.parametrize("theory", RINGS.values(), ids=RINGS)


@pytest.fixture(autouse=True)
def brief_training(monkeypatch):
    monkeypatch.setattr(growth, "REFINE_VECTORS", growth.REFINE_VECTORS._replace(steps=400))


def on_a_grid(theory):
    """ln Z and the energy levels of a periodic complex ring, with no use of its symmetry."""
    line = np.linspace(-2.9, 2.9, 30)
    phi = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    square = (phi**2).sum(1)
    site = (1 - 2 * theory.lam) * square + theory.lam * square**2 - theory.h * phi[:, 0]
    matrix = np.exp(2 * theory.kappa * phi @ phi.T - np.add.outer(site, site) / 2)
    values = np.linalg.eigvalsh(matrix * (line[1] - line[0]) ** 2)[::-1]
    return math.log((values**theory.n_sites).sum()), np.log(values[0] / values[:8])


@pytest.mark.parametrize("changes", [{}, {"h": 0.3}, {"kappa": -0.5, "shape": (5,), "h": 0.1}])
def test_rings_agree_with_a_plain_grid(changes):
    theory = COMPLEX.replace(**changes)
    assert p4.exact_log_z(theory).value == pytest.approx(on_a_grid(theory)[0], abs=1e-7)


def test_lone_sites_and_free_fields_are_exact():
    def shell(r):
        return 4 * math.pi * r * math.sinh(0.4 * r) / 0.4 * math.exp(r**2 - r**4)

    lone = p4.Phi4((3, 2), 0, 1, h=0.4, n_components=3)
    assert p4.exact_log_z(lone).value == pytest.approx(6 * math.log(integrate.quad(shell, 0, 5)[0]))
    free = p4.Phi4((4, 3, 2), 0.1, 0, h=0.2)
    parts = [p4.exact_log_z(free.replace(h=h)).value for h in (0.2, 0, 0, 0)]
    assert p4.exact_log_z(free.replace(n_components=4)).value == pytest.approx(sum(parts))


def test_a_function_of_the_length_is_the_same_as_its_powers():
    function = RINGS["walls"].replace(potential=lambda r: sum(c * r**n for n, c in SEXTIC.items()))
    phi = torch.randn(3, 6, 8, generator=torch_generator(0), dtype=torch.float64)
    assert torch.allclose(function.action(phi), RINGS["walls"].action(phi))
    assert pickle.loads(pickle.dumps(function)).local_action == function.local_action


@every_ring
@pytest.mark.parametrize("options", [{"cluster": 1}, {"backend": "torch", "n_steps": 150}])
def test_chains_give_the_exact_action(theory, options):
    options = {"n_steps": 600, "n_chains": 64, "n_thermalization": 100} | options
    chain = p4.hmc(theory, seed=0, keep_fields=10, **options)
    assert_agree(chain.estimate("action"), p4.free_energy(theory, "exact").mean_action)
    sizes = p4.abs_magnetization(theory, chain.fields)
    assert np.allclose(chain.history("abs_magnetization")[:, 9::10], sizes)
    assert np.allclose(chain.history("action")[:, 9::10], theory.action(chain.fields))


@every_ring
def test_the_default_and_the_ladder_are_right(theory):
    exact = p4.free_energy(theory, "exact")
    for method in (None, "hmc"):
        result = sound(lambda s, m=method: p4.free_energy(theory, m, n_samples=60_000, seed=s))
        assert_agree(result.log_z, exact.log_z)
        assert_agree(result.mean_action, exact.mean_action)


def test_a_free_plane_has_its_exact_observables():
    theory, names = p4.Phi4((4, 4), 0.2, 0, n_components=3), ["two_point_susceptibility"]
    names += ["binder_cumulant", "abs_magnetization", "correlation_length"]
    result = sound(lambda s: p4.free_energy(theory, observables=names, n_samples=20_000, seed=s))
    variance = 1 / (2 * (1 - 4 * 0.2))  # of one component's total, over the volume
    exact = 3 * variance, 0, math.sqrt(8 / math.pi * variance / 16), math.sqrt(0.2 / (1 - 4 * 0.2))
    assert_agree(result.log_z, p4.exact_log_z(theory))
    for name, value in zip(names, exact):
        assert_agree(result.observables[name], value)


def test_the_binder_cumulant_of_an_ordered_field():
    theory = p4.Phi4((2, 2), 1, 1, n_components=4)
    assert p4.binder_cumulant(theory, torch.eye(4)[:, None, None].expand(4, 2, 2, 4)) == (
        pytest.approx(2 / (4 + 2))
    )


@pytest.mark.parametrize("h", [0, 0.2])
def test_the_mass_is_the_first_level(h):
    theory = COMPLEX.replace(shape=(24,), h=h)
    found = sound(lambda seed: p4.mass(p4.hmc(theory, 3000, seed=seed, cluster=1, keep_fields=2)))
    assert_agree(found, on_a_grid(theory)[1][1])
    assert found.error < 0.05 * found.value


def test_the_helicity_modulus_of_a_ring_is_its_squared_angular_momentum():
    levels = on_a_grid(COMPLEX.replace(kappa=0.9))[1][:7]  # ℓ = 0, ±1, ±2, ±3
    exact = 8 * np.average([0, 1, 1, 4, 4, 9, 9], weights=np.exp(-8 * levels))
    scan = p4.scan(COMPLEX, [0.3, 0.9], observables="helicity_modulus", n_samples=150_000, seed=0)
    assert_agree(found := scan[1].observables["helicity_modulus"], exact)
    assert found.error < 0.05 * exact


def test_the_control_variates_have_no_mean():
    theory = p4.Phi4((4, 2), -0.4, 0.5, h=0.2, n_components=3)
    chain, sites = p4.hmc(theory, 1500, 32, 0, cluster=1, keep_fields=3), choose_sites(theory, None)
    x = sites.split(torch.from_numpy(chain.fields).flatten(0, 1))[0]
    by_chain = zero_mean_terms(sites, site_sums(sites, x), 0.5).unflatten(1, (32, -1)).mean(2)
    assert (by_chain.mean(1).abs() < 7 * by_chain.std(1) / math.sqrt(32)).all()  # Student's tails


@pytest.mark.parametrize("shape", [(4, 4), (3, 2, 2)])
def test_the_flow_is_symmetric_and_invertible(shape):
    theory, generator = p4.Phi4(shape, 0.3, 0.5, n_components=4), torch_generator(0)
    flow = p4.MultiscaleFlow(theory, n_neighbours=6, width=8, guess_from=8)
    for weights in (flow.odd, flow.even):
        weights.data += 0.05 * torch.randn(weights.shape, generator=generator)
    phi, log_q = flow.sample(40, seed=0)
    turn = torch.linalg.qr(torch.randn(4, 4, generator=generator, dtype=torch.float64)).Q
    with torch.no_grad():
        assert_rows_match(flow.log_prob(phi.double() @ turn), log_q, 2e-3)
        assert_rows_match(flow(flow.inverse(phi.double())[0])[0], phi, 1e-4)


@pytest.mark.slow
def test_a_flow_grows(monkeypatch):
    monkeypatch.setitem(growth.FIRST_VECTOR_SITES, 1, 32)
    monkeypatch.setattr(growth, "COARSE_VECTORS", growth.COARSE_VECTORS._replace(steps=200))
    theory = COMPLEX.replace(shape=(64,))
    result = sound(lambda seed: p4.free_energy(theory, n_samples=20_000, seed=seed))
    assert_agree(result.log_z, p4.exact_log_z(theory))
    assert result.ess > 0.5  # untrained, it has 0.15


def test_a_scan_by_flows_and_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr(anchor_row, "FEWEST_GAPS", 1)
    scan = p4.scan(COMPLEX, [0.5, 0.55], "auto", n_samples=10_000, seed=0)
    p4.save(scan, tmp_path / "scan.phi4")
    again = p4.load(tmp_path / "scan.phi4")
    assert again.columns() == scan.columns() and again.columns()["n_components"] == [2, 2]
    for point in [*again, again.at(0.52)]:
        assert_agree(point.log_z, p4.exact_log_z(point.theory))


def test_the_effective_potential_of_a_free_field_is_a_parabola():
    theory = p4.Phi4((3, 2), 0.15, 0, n_components=3)
    found = sound(lambda seed: p4.effective_potential(theory, n_samples=200_000, seed=seed))
    stiffness = 1 - 4 * 0.15
    for m in (0, 0.3, 1, 1.8):
        assert_agree(found.at(m), stiffness * m**2 - 1.5 * math.log(6 * stiffness / math.pi) / 6)


def test_the_equation_of_state_counts_the_components():
    one = p4.Phi4((8, 4), 0.24, 0)
    states = [p4.equation_of_state(t, [2, 4], "exact") for t in (one, one.replace(n_components=3))]
    assert np.allclose(3 * states[0].scaled_pressure.value, states[1].scaled_pressure.value)


def test_the_critical_point_of_the_complex_field():
    point = sound(
        lambda seed: p4.critical_point(2.1, 3, [4, 6, 12], seed=seed, n_steps=700, n_components=2)
    )
    assert_agree(point.kappa, 0.2545752)  # Campostrini et al., Phys. Rev. B 74, 144506
    assert point.kappa.error < 0.004 and point.to_dict()["n_components"] == 2


def test_an_ensemble_that_keeps_one_direction_is_turned():
    fields = p4.hmc(COMPLEX, 3000, 1, seed=0, cluster=1, keep_fields=True).fields[0] @ [1, 1j]
    aligned = fields * np.exp(-1j * np.angle(fields.sum(1, keepdims=True)))
    ensemble = p4.Ensemble(COMPLEX, np.stack([aligned.real, aligned.imag], -1))
    assert_agree(ensemble.estimate("magnetization"), 0)
    assert_agree(ensemble.estimate(lambda phi: phi.mean(1).square().diff()[:, 0]), 0)


def test_the_command(capsys):
    line = "free-energy --shape 8 --kappa 0.6 --lam 0.5 --n-components 2 --method exact --json"
    assert main(line.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["n_components"] == 2
    assert printed["log_z"]["value"] == pytest.approx(on_a_grid(COMPLEX)[0])


def test_wells_that_no_chain_crosses_are_flagged():
    for one_well in (lambda r: r**4 / 2, lambda r: 9 * (r**2 - 1) ** 2):
        assert not p4.ScalarTheory((4,), 0.3, one_well, n_components=2).has_high_barrier
    two_shells = p4.ScalarTheory((4,), 0.05, {2: 16, 4: -8, 6: 1}, n_components=2)
    assert any("across the barrier" in text for text in p4.hmc(two_shells, 200, seed=0).warnings)


def test_an_own_action_with_a_circle_of_minima_is_told_so():
    plane = p4.Phi4((4, 4), 0.55, 0.5, n_components=2)
    own = p4.CustomAction(plane.action, plane.shape, True, n_components=2)
    result = p4.free_energy(own, "flow", n_samples=1000, max_seconds=2, seed=0)
    assert result.flow.architecture != "mixture" and "n_components" in " ".join(result.steps)

    def four_wells(phi):
        return plane.action(phi) + 0.3 * phi.prod(-1).square().sum((1, 2))

    assert not p4.CustomAction(four_wells, plane.shape, True, n_components=2).vacua.is_a_continuum


@pytest.mark.parametrize(("shape", "n"), [((8, 8), 2), ((4, 4, 4), 4), ((12,), 3)])
def test_a_continuum_of_minima_is_recognised(shape, n):
    theory = p4.Phi4(shape, 0.55, 0.5, n_components=n)
    assert p4.CustomAction(theory.action, shape, n > 2, n_components=n).vacua.is_a_continuum


class Tilted(p4.Phi4):
    def action(self, phi):
        return super().action(phi) + phi.sum()


PLANE = p4.Phi4((4, 4), 0.3, 0.5, n_components=2)
REFUSED = {
    "n_components": lambda: PLANE.replace(n_components=0),
    "at most 16": lambda: PLANE.replace(n_components=17),
    "Mermin and Wagner": lambda: p4.critical_point(1, n_components=2),
    "no exact result": lambda: p4.exact_log_z(PLANE),
    "one component, and a Z": lambda: p4.free_energy(PLANE, "tensor"),
    "infinite_volume needs one": lambda: p4.infinite_volume(PLANE),
    "spectral flow has one": lambda: p4.train_flow(PLANE, "spectral"),
    "this form has one": lambda: p4.BareForm.from_phi4(PLANE),
    "h = 0": lambda: p4.free_energy(PLANE.replace(h=0.1), observables="helicity_modulus"),
    "too rough": lambda: p4.ScalarTheory((4,), 0.1, {1: 1, 4: 1}, n_components=2),
    "CustomAction": lambda: Tilted((4,), 0.1, 1, n_components=2),
    "shape": lambda: PLANE.action(torch.zeros(4, 4)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_for_one_component_is_refused_with_its_cause(cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        REFUSED[cause]()


def test_an_ordered_plane_has_no_walls_to_fear_and_a_long_one_may_wind():
    def weights(shape):
        theory = p4.Phi4(shape, 0.7, 0.5, n_components=2)
        fields = p4.hmc(theory, 10, seed=0, n_thermalization=100).sampler.fields
        return [region.weight for region in rare_regions(theory, fields)]

    assert max(weights((6, 6))) < 1e-4 < 1e-2 < max(weights((24, 2)))
