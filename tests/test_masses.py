"""Which state `mass` reports, and observables that rest on rare fields, against exact strips."""

import math

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.ensembles import markov_fields
from phi4nb.support.seeds import torch_generator
from strips import Strip

BROKEN, WEAK_FIELD = p4.Phi4((2, 8), 0.33, 0.022), p4.Phi4((2, 16), 0.4, 0.1, h=0.002)
RARE_VACUUM = p4.Phi4((16,), 3, 20, h=0.3)


def mass_of(theory, n_steps=4000):
    options = {"cluster": True, "keep_fields": 2, "n_thermalization": 200}
    return sound(lambda seed: p4.mass(p4.hmc(theory, n_steps, seed=seed, **options)))


def test_the_exact_strips_meet_independent_values():
    assert Strip(BROKEN).levels()[0][:2] == pytest.approx([4.338e-4, 1.196], rel=2e-4)
    assert Strip(WEAK_FIELD).levels()[0][0] == pytest.approx(0.015623, abs=1e-6)
    assert Strip(RARE_VACUUM).observables()["correlation_length"] == pytest.approx(1.834, abs=1e-3)


@pytest.mark.parametrize("theory", [BROKEN, WEAK_FIELD, BROKEN.replace(kappa=-0.33)], ids=str)
def test_a_gap_that_cannot_be_seen_leaves_the_particle_under_its_name(theory):
    found = mass_of(theory, 10_000)
    assert found.state == "particle" and "particle's mass" in found.steps[0]
    assert found.particle == found
    for level in Strip(theory).levels()[0][1:3]:  # tunnelling splits it into a pair
        assert_agree(found, level)


@pytest.mark.parametrize(("n_t", "kappa", "h"), [(64, 0.45, 0), (192, 0.42, 0.001)])
def test_a_gap_that_can_be_seen_comes_with_the_particle(n_t, kappa, h):
    theory = p4.Phi4((2, n_t), kappa, 0.2, h)
    found, (gap, *pair) = mass_of(theory, 6000), Strip(theory).levels()[0][:3]
    assert found.state == "tunnelling" and "tunnelling gap" in str(found.summary())
    assert_agree(found, gap)
    assert_agree(found.particle, np.mean(pair))
    assert found.particle.error < 0.4 * found.particle.value


@pytest.mark.parametrize("h", [0, 0.3])
@pytest.mark.parametrize("shape", [(16,), (15,), (4, 16), (3, 15)], ids=str)
def test_the_lightest_state_at_negative_kappa(shape, h):
    theory = p4.Phi4(shape, -0.45 / len(shape), 0, h)
    across = sum(abs(math.cos(2 * math.pi * (n // 2) / n)) for n in shape[:-1])
    assert_agree(mass_of(theory, 2000), math.acosh(len(shape) / 0.9 - across))


def test_a_result_at_negative_kappa_brings_the_correlator_that_a_mass_needs():
    theory = p4.Phi4((4, 16), -0.225, 0)
    options = {"flow": p4.SpectralFlow(theory), "observables": "correlator", "n_samples": 20_000}
    result = p4.free_energy(theory, "bridge", **options, seed=0)
    assert_agree(p4.mass(result), math.acosh(2 / 0.9 - 1))


def test_the_window_and_the_error_are_steady():
    theory = p4.Phi4((32,), 0.47, 0)
    found = [p4.mass(p4.hmc(theory, 400, seed=seed, keep_fields=True)) for seed in range(12)]
    errors = [each.error for each in found]
    assert {each.window for each in found} == {(0, 16)} and max(errors) < 6 * np.median(errors)


HARD_SPECTRA = {
    "a gap below an unresolved particle": p4.Phi4((10,), 0.8037, 0.4171, h=-0.015647),
    "heat": p4.Phi4((6,), 0.6, 0.05),
    "a forced wall": p4.Phi4((2, 9), -0.5, 0.2),
    "the other vacuum beside the particle": p4.Phi4((2, 36), 0.307, 0.044, h=0.063),
    "tunnelling that a field cannot tilt": p4.Phi4((2, 6), -0.307, 0.023, h=0.5),
}


@pytest.mark.parametrize("theory", HARD_SPECTRA.values(), ids=HARD_SPECTRA)
def test_a_hard_spectrum_gives_one_of_its_levels_or_a_doubt(theory):
    found = p4.mass(p4.hmc(theory, 5000, seed=0, cluster=True, keep_fields=2))
    energies = Strip(theory).levels()[0][:3]
    assert not found.reliable or min(abs(found.pull(level)) for level in energies) < 5


def test_a_gap_in_a_field_may_have_a_small_amplitude():
    """Exact values with small errors show a bias of the fit, which noise could hide."""
    theory, unused = p4.Phi4((2, 48), 0.52, 0.55, h=0.015), p4.Estimate(0)
    strip = Strip(theory)
    correlator = [p4.Estimate(value, 3e-5) for value in strip.observables()["correlator"]]
    found = p4.mass(
        p4.FreeEnergy(theory, *[unused] * 3, "flow", observables={"correlator": correlator})
    )
    assert found.state == "tunnelling"
    assert_agree(found, strip.levels()[0][0])


@pytest.mark.slow
def test_a_band_of_kinks_is_within_the_particles_error():
    theory = p4.Phi4((24, 32), 0.37, 1)
    found = p4.mass(p4.hmc(theory, 2500, seed=0, cluster=True, keep_fields=2))
    wall = p4.interface_free_energy(theory.replace(shape=(24, 12)), max_seconds=20, seed=0)
    assert "kinks" in found.steps[-1]
    assert_agree(found.particle, 2 * wall.kink_mass)


def test_bonds_over_two_slices_give_their_mass_or_a_doubt():
    """The improved action has a heavy state of negative amplitude."""
    momenta = 2 * np.pi * np.arange(32) / 32
    kernel = 0.09 + 4 * np.sin(momenta / 2) ** 2 + 4 / 3 * np.sin(momenta / 2) ** 4
    matrix = torch.from_numpy(np.fft.ifft(kernel).real[np.subtract.outer(*[np.arange(32)] * 2)])
    theory = p4.CustomAction(lambda phi: (phi @ matrix * phi).sum(-1) / 2, (32,), True)
    noise = p4.NiceFlow(theory).draw_noise(40_000, torch_generator(0)).double()
    fields = noise @ torch.linalg.cholesky(matrix.inverse()).T
    square = 6 - math.sqrt(36 - 12 * 0.09)  # of 2 sinh(m/2), where the kernel vanishes
    found = p4.mass(p4.Ensemble(theory, fields))
    assert_agree(found, 2 * math.asinh(math.sqrt(square) / 2))
    assert found.window[0] > 0


def observed(theory, names, kind):
    if kind in ("chain", "ensemble"):
        chain = p4.hmc(theory, 500, 8, seed=0, keep_fields=True, cluster=True)
        return (chain if kind == "chain" else p4.Ensemble(theory, chain)).estimate(names)
    flow = None if kind == "hmc" else p4.train_flow(theory, seed=0, steps=20)
    result = p4.free_energy(theory, kind, flow=flow, observables=names, n_samples=20_000, seed=0)
    assert result.reliable == all(each.reliable for each in result.observables.values())
    return result.observables


@pytest.mark.parametrize("kind", ["hmc", "flow", "bridge", "chain", "ensemble"])
@pytest.mark.parametrize("theory", [RARE_VACUUM, p4.Phi4((2, 24), 1.0, 2)], ids=str)
@pytest.mark.slow
def test_the_other_vacuum_and_rare_walls_are_in_the_error_or_the_verdict(theory, kind):
    names = ["correlation_length", "magnetization", "susceptibility", "binder_cumulant"]
    exact = Strip(theory).observables()
    for name, estimate in observed(theory, names, kind).items():
        if estimate.reliable:
            assert_agree(estimate, exact[name])


@pytest.mark.parametrize(
    "theory", [p4.Phi4((2, 30), -0.504, 3.92), p4.Phi4((2, 34), 0.49, 1.94, h=-0.023)], ids=str
)
def test_walls_that_a_stiff_chain_hardly_makes_are_in_the_error_or_the_verdict(theory):
    chain, exact = p4.hmc(theory, 5000, seed=0, keep_fields=2), Strip(theory).observables()
    for name in ("binder_cumulant", "correlator"):
        found, value = np.ravel(chain.estimate(name))[0], np.ravel(exact[name])[0]
        assert not found.reliable or abs(found.pull(value)) < 5


def test_walls_that_are_common_but_slow_are_in_the_error_of_a_plain_chain():
    theory = p4.Phi4((2, 50), 0.4414, 0.2835)  # a quarter of its fields have walls
    chain, exact = p4.hmc(theory, 5000, seed=0, keep_fields=2), Strip(theory).observables()
    found = chain.estimate("abs_magnetization")
    assert found.error > 0.045  # the chains' own spread says about 0.03, and often 0.016
    assert abs(found.pull(exact["abs_magnetization"])) < 5


def test_fields_that_cannot_reach_the_other_vacuum_are_doubted():
    theory = WEAK_FIELD.replace(kappa=0.6)
    chain = p4.hmc(theory, 1000, 1, seed=0, flip_every=0, keep_fields=True)
    for source in (chain, p4.Ensemble(theory, chain.fields[0])):
        assert "another vacuum" in source.estimate("magnetization").warnings[-1]
        assert source.estimate("abs_magnetization").error < 0.02


def test_a_doubt_about_one_observable_spares_the_others_and_is_saved(tmp_path):
    theory, names = RARE_VACUUM.replace(h=0.6), ["reversed", "abs_magnetization"]
    asked = [{"reversed": lambda phi: (phi.mean(1) < 0).double()}, "abs_magnetization"]
    with pytest.warns(p4.ReliabilityWarning, match="'reversed'.*another vacuum"):
        result = p4.free_energy(theory, "hmc", observables=asked, n_samples=40_000, seed=0)
    p4.save(result, tmp_path / "result.phi4")
    for each in (result, p4.load(tmp_path / "result.phi4")):
        assert [each.observables[name].reliable for name in names] == [False, True]
        assert not each.reliable


def test_a_scan_keeps_the_warning_of_its_chain(monkeypatch):
    monkeypatch.setattr(markov_fields, "LEAST_THERMALIZED", 2)  # so no time is enough
    curve = p4.scan(p4.Phi4((4,), 0.1, 0), [0.1], "flow", n_samples=2000, seed=0)
    assert "no time to thermalize" in " ".join(curve[0].steps) and not curve.reliable.any()
