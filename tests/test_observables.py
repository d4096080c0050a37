"""Specific heat, propagator, correlation length and mass, on results, chains and ensembles."""

import functools
import math

import numpy as np
import pytest

import phi4nb as p4
from helpers import PHYSICS, assert_agree, assert_unit_spread, sound

FREE = p4.Phi4((3, 12), 0.23, 0)
NAMES = ("specific_heat", "propagator", "correlation_length", "effective_mass", "correlator")


def free_mass(theory):
    return math.acosh(1 / (2 * theory.kappa) - 1)


def eigenvalues(theory):
    waves = [
        np.cos(np.pi * (2 * np.arange(n) + (axis in theory.antiperiodic)) / n)
        for axis, n in enumerate(theory.shape)
    ]
    return 1 - 2 * theory.kappa * np.add.outer(*waves)


@functools.cache
def measured(theory, kind, names=NAMES):
    if kind in ("chain", "ensemble"):
        chain = p4.hmc(theory, 4000, seed=0, keep_fields=2)
        source = chain if kind == "chain" else p4.Ensemble(theory, chain)
        return source, source.estimate(names)
    flow = None if kind == "hmc" else p4.train_flow(theory, seed=0, steps=20)
    result = p4.free_energy(theory, kind, flow=flow, observables=names, n_samples=50_000, seed=0)
    return result, result.observables


@pytest.mark.parametrize("h", [0, 0.1])
@pytest.mark.parametrize("kind", ["flow", "bridge", "hmc", "chain", "ensemble"])
def test_the_free_field(kind, h):
    theory, modes = FREE.replace(h=h), eigenvalues(FREE)
    source, found = measured(theory, kind)
    mean, gap = h / (2 * modes[0, 0]), modes[0, 0]
    heat = ((1 / modes - 1) ** 2).mean() / 2 + h**2 * (1 - gap) ** 2 / (2 * gap**3)
    assert_agree(found["specific_heat"], heat)
    for index in (0, 1, 6):
        constant = theory.n_sites * mean**2 * (index == 0)
        assert_agree(found["propagator"][index], 1 / (2 * modes[0, index]) + constant)
    assert_agree(found["correlation_length"], math.sqrt(theory.kappa / gap))
    assert_agree(found["effective_mass"][1], free_mass(theory))
    assert_agree(p4.mass(source), free_mass(theory))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_propagator_of_an_antiperiodic_lattice(axis):
    theory = FREE.replace(antiperiodic=axis)
    _, found = measured(theory, "chain", ("propagator",))
    for index in (0, 1, -1):
        assert_agree(found["propagator"][index], 1 / (2 * eigenvalues(theory)[0, index]))


@pytest.mark.parametrize("in_field", PHYSICS, ids=repr)
def test_against_a_transfer_matrix(in_field):
    known, theory = PHYSICS[in_field], in_field.replace(h=0)
    chain = p4.hmc(theory, 10_000, seed=0, cluster=True)
    assert_agree(chain.estimate("specific_heat"), known["specific_heat"])
    chain = p4.hmc(in_field, 10_000, seed=0, cluster=True)
    assert_agree(chain.estimate("magnetization"), known["magnetization_at_h"])
    ring = theory.replace(shape=(theory.shape[1], 40))
    mass = sound(lambda seed: p4.mass(p4.hmc(ring, 9000, seed=seed, cluster=True, keep_fields=3)))
    assert_agree(mass, known["mass_gap"])
    assert (mass.state == "tunnelling") == (known["mass_gap"].value < 0.05)


@pytest.mark.slow
def test_masses_scatter_as_their_errors_say():
    theory, known = p4.Phi4((4, 24), 0.34, 1), PHYSICS[p4.Phi4((16, 4), 0.34, 1, 0.02)]["mass_gap"]
    options = {"cluster": 2, "keep_fields": 2, "n_thermalization": 200}
    assert_unit_spread(
        [p4.mass(p4.hmc(theory, 600, seed=s, **options)).pull(known) for s in range(80)]
    )


def test_a_mass_is_correlated_with_its_source():
    result, found = measured(FREE, "flow")
    matrix = p4.covariance([p4.mass(result), found["correlation_length"]])
    assert matrix[0, 1] < 0  # a heavier particle does not reach as far


def test_the_bridge_keeps_the_correlations_of_its_chain():
    _, found = measured(FREE, "bridge")
    total = sum(found["correlator"])
    assert (total - found["propagator"][0]).error < 0.3 * total.error


def test_no_confident_mass_from_noise_or_from_too_few_times():
    noise = p4.hmc(FREE.replace(kappa=0.001), 200, seed=0, keep_fields=True)
    with pytest.raises(ValueError, match="lost in noise"):
        p4.mass(noise)
    assert math.isnan(noise.estimate("effective_mass")[-1].value)
    with pytest.warns(p4.ReliabilityWarning, match="N_T longer"):
        short = p4.mass(p4.hmc(FREE.replace(shape=(4, 2)), 2000, seed=0, keep_fields=True))
    assert not short.reliable and not (2 * short).reliable


@pytest.mark.parametrize("method", ["hmc", "flow"])
def test_a_scan_takes_names_and_functions(method):
    wanted = ["correlation_length", "propagator", {"square": lambda phi: (phi**2).mean((1, 2))}]
    curve = p4.scan(FREE, [0.2, 0.23], method, observables=wanted, n_samples=40_000, seed=0)
    assert curve["propagator"].value.shape == (2, 12) and "binder_cumulant" in curve[0].observables
    assert_agree(curve[1].observables["square"], (1 / eigenvalues(FREE)).mean() / 2)
    for point in (*curve, curve.at(0.21)):
        kappa = point.theory.kappa
        assert_agree(point.observables["correlation_length"], math.sqrt(kappa / (1 - 4 * kappa)))
