"""Interfaces, the effective potential, the critical point and the thermal entropy."""

import csv
import json
import math

import numpy as np
import pytest
from scipy import integrate

import phi4nb as p4
from helpers import PHYSICS, assert_agree, assert_unit_spread, sound
from phi4nb.cli import main

CRITICAL_KAPPA = p4.Estimate(0.3403005, 5.5e-6)  # λ = 1 in 2-D, from arXiv:1807.05123
RING = p4.Phi4((12,), 1.0, 0.1)


@pytest.fixture(scope="module")
def wall():
    theory = p4.Phi4((16, 4), 0.29, 0.022)
    return sound(
        lambda seed: p4.interface_free_energy(theory, method="hmc", n_samples=200_000, seed=seed)
    )


@pytest.fixture(scope="module")
def potential():
    return sound(lambda seed: p4.effective_potential(RING, n_samples=10**6, seed=seed))


@pytest.fixture(scope="module")
def point():
    return sound(lambda seed: p4.critical_point(1, sizes=[6, 8, 12, 16], max_seconds=5, seed=seed))


@pytest.fixture(scope="module")
def mass():
    return p4.mass(p4.hmc(p4.Phi4((4, 32), 0.2, 0.1), 2000, seed=0, keep_fields=True))


def test_an_interface_against_a_transfer_matrix(wall):
    known = PHYSICS[wall.periodic.theory.replace(h=0.01)]
    assert_agree(wall, known["log_z"] - known["log_z_antiperiodic"])
    assert (wall.tension * 4 - wall).error < 1e-12 and (
        wall - wall.periodic.log_z
    ).error < wall.error


def test_the_kink_mass_does_not_depend_on_the_lattice_as_the_tension_does():
    shapes = [(12, 2), (48, 2), (3, 24)]
    walls = [
        p4.interface_free_energy(p4.Phi4(s, 0.6, 1), int(np.argmax(s)), "exact") for s in shapes
    ]
    masses, tensions = (
        [getattr(w, name).value for w in walls] for name in ("kink_mass", "tension")
    )
    assert masses[0] == pytest.approx(masses[1], rel=1e-3) == pytest.approx(masses[2], rel=0.03)
    assert_agree(walls[0].kink_mass, walls[2].kink_mass, errors=1)
    assert tensions[1] < 0.7 * tensions[0]


def ring_log_density(theory, magnetizations):
    """ln p(M) of a 1-D ring: the Fourier transform of Z in an imaginary field."""
    (n,), phi, angles = theory.shape, np.linspace(-6.5, 6.5, 131), np.arange(0, 12, 0.04)
    site = -(1 - 2 * theory.lam) * phi**2 - theory.lam * phi**4 + theory.h * phi
    kernel = np.exp(2 * theory.kappa * np.outer(phi, phi) + np.add.outer(site, site) / 2)
    z = np.array(
        [np.trace(np.linalg.matrix_power(kernel * np.exp(1j * a * phi), n)) for a in angles]
    )
    waves = (np.exp(-1j * n * np.outer(magnetizations, angles)) * z / z[0].real).real
    return np.log(n / np.pi * integrate.trapezoid(waves, angles))


@pytest.mark.parametrize("h", [0, 0.03])
def test_the_effective_potential_across_the_barrier(h):
    theory = p4.Phi4((12,), 0.85, 0.1, h)
    found = sound(lambda seed: p4.effective_potential(theory, n_samples=10**6, seed=seed))
    magnetizations = [-2.2, -1, 0, 0.6, 1.5, 2.2]
    log_p = ring_log_density(theory, magnetizations)
    assert log_p[-1] - log_p[2] > 5
    for m, exact in zip(magnetizations, -log_p / 12):
        assert_agree(found.at(m), exact)
        assert found.at(m).error < 0.1 / 12


@pytest.mark.slow
def test_the_effective_potential_of_an_own_action(monkeypatch):
    monkeypatch.setattr("phi4nb.studies.effective_potential.STEP_RANGE", (200, 200))
    free = p4.Phi4((4,), 0.3, 0)
    found = p4.effective_potential(p4.CustomAction(free.action, (4,), True), seed=0)
    for m in (0, 1.5):
        assert_agree(found.at(m), 0.4 * m**2 - math.log(1.6 / math.pi) / 8)


def test_an_effective_potential_without_time_is_doubted():
    with pytest.warns(p4.ReliabilityWarning, match="too short"):
        assert not p4.effective_potential(RING, max_seconds=1e-3, seed=0).reliable


def test_the_critical_point_in_two_dimensions(point):
    for ours, known in [(point.kappa, CRITICAL_KAPPA), (1 / point.nu, 1), (point.eta, 0.25)]:
        assert_agree(ours, known)
    assert point.kappa.error < 5e-3


@pytest.mark.slow
def test_the_critical_point_in_three_dimensions(capsys, tmp_path):
    line = "critical-point --lam 1.1 --ndim 3 --sizes 4,6,8,10 --max-seconds 5 --seed 0 --json"
    assert main([*line.split(), "--figure", str(tmp_path / "point.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    kappa, nu, eta = (p4.Estimate(**found[name]) for name in ("kappa", "nu", "eta"))
    for ours, known in [
        (kappa, 0.18755),
        (1 / nu, 1 / 0.63),
        (eta, 0.036),
    ]:  # 1/ν is the Gaussian one
        assert_agree(ours, known)


def test_sizes_that_cannot_cross_give_no_confident_number():
    with pytest.raises(ValueError, match="no crossing"):
        for seed in range(10):  # noise can make the curves cross, but then within the error
            found = p4.critical_point(1, sizes=[30, 31, 32], n_steps=200, seed=seed)
            assert not found.reliable or abs(found.kappa.pull(CRITICAL_KAPPA)) < 5
    with pytest.warns(p4.ReliabilityWarning, match="Two sizes"):
        assert not p4.critical_point(1, sizes=[12, 32], n_steps=2000, seed=0).reliable


@pytest.mark.slow
def test_critical_points_scatter_as_their_errors_say():
    points = [p4.critical_point(1, max_seconds=4, seed=seed) for seed in range(40)]
    assert_unit_spread([each.kappa.pull(CRITICAL_KAPPA) for each in points])


@pytest.mark.parametrize("shape", [(16, 1), (6, 6, 1)])
def test_the_thermal_entropy_and_energy_of_a_free_field(shape):
    theory, n_ts = p4.BareForm(shape, 0.3**2, 0).to_phi4(), [2, 3, 6, 12, 40]
    state = p4.equation_of_state(theory, n_ts, "exact", vacuum_n_t=400)
    waves = sum(np.ix_(*(1 - np.cos(2 * np.pi * np.arange(n) / n) for n in shape[:-1])))
    for n_t, entropy, energy in zip(n_ts, state.entropy_points, state.energy_points):
        x, scale = n_t * np.arccosh(1 + 0.3**2 / 2 + waves), n_t ** (len(shape) - 1)
        assert_agree(energy, scale * np.mean(x / np.expm1(x)))
        assert_agree(entropy, scale * np.mean(x / np.expm1(x) - np.log1p(-np.exp(-x))))
        assert entropy.error < 0.05 * entropy.value
    assert state.scaled_entropy.value[-1] < 0.01 < state.scaled_entropy.value[0]
    assert (np.diff([result.entropy.value for result in state.results]) > 0).all()


def test_the_thermal_entropy_against_the_spectrum_of_a_transfer_matrix(tmp_path):
    theory, phi = p4.Phi4((1,), 0.45, 0.3), np.linspace(-5, 5, 201)
    site = -0.4 * phi**2 - 0.3 * phi**4
    levels = np.linalg.eigvalsh(np.exp(0.9 * np.outer(phi, phi) + np.add.outer(site, site) / 2))
    state = p4.equation_of_state(
        theory, [2, 4, 20], "hmc", vacuum_n_t=40, n_samples=100_000, seed=0
    )
    exact = p4.equation_of_state(theory, [2, 4, 20], "exact", vacuum_n_t=40)
    for n_t, *found in zip([2, 4, 20], state.entropy_points, exact.entropy_points):
        chances = levels[-10:] ** n_t / (levels[-10:] ** n_t).sum()
        for entropy in found:
            assert_agree(entropy, -chances @ np.log(chances) + p4.Estimate(0, 1e-9))
    p4.save(state, tmp_path / "state.phi4")
    assert np.allclose(p4.load(tmp_path / "state.phi4").scaled_entropy, state.scaled_entropy)


def test_a_function_need_not_know_the_neighbouring_extents():
    lattices = {n: p4.Phi4((8, n), 0.24, 0) for n in (4, 64)}
    state = p4.equation_of_state(lattices.__getitem__, [4], "exact", vacuum_n_t=64)
    assert "scaled_entropy" not in state.columns() and "P/T^2" in repr(state)
    with pytest.raises(ValueError, match="two time extents"):
        _ = state.scaled_entropy


def estimates_of(item):
    if isinstance(item, p4.CriticalPoint):
        return [item.kappa, item.nu, item.eta]
    if isinstance(item, p4.EffectivePotential):
        return item.points[:5]
    return [item, item.effective[0] if isinstance(item, p4.Mass) else item.periodic.log_z]


@pytest.mark.parametrize("name", ["mass", "wall", "potential", "point"])
def test_each_study_is_saved_exported_and_drawn(name, request, tmp_path):
    item = request.getfixturevalue(name)
    for ending in ("phi4", "csv", "json"):
        p4.save(item, tmp_path / f"item.{ending}")
    loaded = p4.load(tmp_path / "item.phi4")
    assert type(loaded) is type(item) and loaded._repr_html_() == item._repr_html_()
    assert np.array_equal(*(p4.covariance(estimates_of(each)) for each in (loaded, item)))
    rows = list(csv.DictReader((tmp_path / "item.csv").read_text("utf-8-sig").splitlines()))
    assert list(rows[0]) == list(p4.to_pandas(loaded)) and len(rows) == len(p4.to_pandas(item))
    assert "reliable" in json.loads((tmp_path / "item.json").read_text())
    assert np.atleast_1d(loaded.plot())[0].get_ylabel()
