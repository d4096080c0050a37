"""`BareForm` and `GradientForm` go wherever a theory goes, and answer for their own field."""

import math

import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_agree, sound

FORMS = [p4.BareForm((8, 2), -1.0, 6), p4.GradientForm((8, 2), -4, 8), p4.BareForm((8, 2), 90, 900)]


def exact_of(form):
    return p4.exact_log_z(form.to_phi4()) + form.log_jacobian


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("method", ["auto", "hmc", "exact", "tensor"])
def test_ln_z_is_that_of_the_own_field(form, method, tmp_path):
    options = {"n_samples": 20_000} if method in ("auto", "hmc") else {}
    result = sound(lambda seed: p4.free_energy(form, method, seed=seed, **options))
    assert_agree(result.log_z + p4.Estimate(0, 1e-8), exact_of(form))
    p4.save(result, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4").theory == result.theory == form


def test_observables_are_those_of_the_own_field():
    free = p4.BareForm((6, 4), m0_squared=0.5, g0=0)
    assert_agree(p4.hmc(free, 2000, seed=0).estimate("two_point_susceptibility"), 1 / 0.5)
    form = FORMS[1]
    ours, phi4 = (
        p4.hmc(t, 2000, seed=0).estimate("abs_magnetization") for t in (form, form.to_phi4())
    )
    assert_agree(ours, form.field_scale * phi4)


def test_the_studies_take_a_form():
    form = FORMS[0].replace(shape=(2, 2))
    interface, same = (p4.interface_free_energy(t, method="exact") for t in (form, form.to_phi4()))
    assert math.isclose(interface.value, same.value, rel_tol=1e-6)
    state, same = (
        p4.equation_of_state(t, [2, 3], "exact", vacuum_n_t=4) for t in (form, form.to_phi4())
    )
    assert np.allclose(state.scaled_pressure.value, same.scaled_pressure.value, rtol=1e-4)
    ring = form.replace(shape=(8,))
    bulk, same = (p4.infinite_volume(t) for t in (ring, ring.to_phi4()))
    assert math.isclose(bulk.pressure.value, same.pressure.value + math.log(ring.field_scale))
    assert p4.scan(form, hs=[0, 0.1], method="exact")[1].log_z > exact_of(form)
    assert p4.free_energy(form, "exact").row()["m0_squared"] == -1


@pytest.mark.parametrize("kind", [p4.BareForm, p4.GradientForm])
def test_conversions_carry_errors_there_and_back(kind):
    kappa = p4.Estimate(0.3, 1e-4)
    form = kind.from_phi4(p4.Phi4((8, 8), kappa, lam=0.1))
    mass_squared = form.m0_squared if kind is p4.BareForm else form.m_squared
    assert math.isclose(mass_squared.error, 0.8 / 0.3**2 * 1e-4)
    assert (form.to_phi4().kappa - kappa).error < 1e-14 and form.to_phi4().lam.error < 1e-14
    assert math.isclose(form.log_jacobian.error, 32 * 1e-4 / 0.3)
    with pytest.raises(TypeError, match=r"has an error.*\.value"):
        p4.free_energy(form)


@pytest.mark.parametrize("mass_squared", [0.05, 1.0, 30.0])
def test_the_renormalized_mass_absorbs_the_tadpole(mass_squared):
    waves = 4 * np.sin(np.pi * np.arange(400) / 400) ** 2
    tadpole = np.mean(1 / (mass_squared + waves + waves[:, None]))
    bare = mass_squared - 6 / 2 * tadpole
    found = p4.BareForm((4, 4), p4.Estimate(bare, 1e-5), 6).renormalized_mass_squared
    moved = p4.BareForm((4, 4), bare + 1e-5, 6).renormalized_mass_squared
    assert math.isclose(found.value, mass_squared, rel_tol=1e-9)
    assert math.isclose(found.error, moved - mass_squared, rel_tol=1e-3)


def test_the_renormalized_mass_at_its_limits():
    assert p4.BareForm((4, 4), 0.3, 0).renormalized_mass_squared == 0.3
    assert p4.BareForm((4, 4), -100, 0.1).renormalized_mass_squared == 0
    with pytest.raises(ValueError, match="two dimensions"):
        _ = p4.BareForm((4, 4, 4), 0.3, 1).renormalized_mass_squared
