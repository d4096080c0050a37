import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import phi4nb as p4
from helpers import REFERENCES, assert_agree, examples
from phi4nb.support.seeds import torch_generator

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=4).map(tuple)


def random_field(shape):
    return torch.randn(shape, generator=torch_generator(0), dtype=torch.float64)


@examples(40)
@given(shapes, st.floats(-1, 1), st.floats(0.01, 5))
def test_action_is_the_sum_over_sites_and_force_its_gradient(shape, kappa, lam):
    theory, phi = p4.Phi4(shape, kappa, lam), random_field(shape).requires_grad_()
    expected = 0
    for site in np.ndindex(shape):
        expected += (1 - 2 * lam) * phi[site] ** 2 + lam * phi[site] ** 4
        for axis, extent in enumerate(shape):
            step = (*site[:axis], (site[axis] + 1) % extent, *site[axis + 1 :])
            expected -= 2 * kappa * phi[site] * phi[step]
    assert torch.isclose(theory.action(phi), expected)
    assert torch.allclose(theory.force(phi), -torch.autograd.grad(expected, phi)[0])


@examples(40)
@given(
    shapes, st.floats(0.01, 1), st.floats(0.001, 5), st.sampled_from([p4.BareForm, p4.GradientForm])
)
def test_conventions_round_trip(shape, kappa, lam, form):
    back = form.from_phi4(p4.Phi4(shape, kappa, lam)).to_phi4()
    assert (back.kappa, back.lam) == pytest.approx((kappa, lam), rel=1e-9)


@pytest.mark.parametrize(("form", "stiffness"), [(p4.BareForm, 0.5), (p4.GradientForm, 1.0)])
def test_jacobian_gives_the_other_form_its_own_free_field_log_z(form, stiffness):
    other = form((5,), 0.7, 0.0)
    eigenvalues = stiffness * (0.7 + 4 * np.sin(np.pi * np.arange(5) / 5) ** 2)
    expected = np.log(np.pi / eigenvalues).sum() / 2
    assert p4.exact_log_z(other.to_phi4()).value + other.log_jacobian == pytest.approx(expected)


@pytest.mark.parametrize(
    "lam", [0, 1e-12, 1e-8, 1e-4, 0.022, 0.49, 0.5, 0.5 + 1e-12, 0.51, 7, 1e3, 1e6]
)
def test_single_site_integral(lam):
    top = max(2 * lam - 1, 0) ** 2 / (4 * lam) if lam else 0
    reach = (0.9, 1.1) if lam > 1e4 else (0, 12)
    value = integrate.quad(
        lambda x: math.exp(-(1 - 2 * lam) * x**2 - lam * x**4 - top), *reach, points=[1], limit=400
    )[0]
    assert p4.log_single_site_z(lam) == pytest.approx(top + math.log(2 * value), abs=1e-7)


@pytest.mark.parametrize(
    "theory", [t for t in REFERENCES if t.shape in [(16, 2), (256, 2), (32, 4)]], ids=str
)
def test_transfer_matrix_matches_the_references(theory):
    assert_agree(p4.exact_log_z(theory), REFERENCES[theory][0], errors=1)


def test_exact_thermodynamics_match_the_references():
    theory = p4.Phi4((16, 2), 0.3, 0.022)
    assert_agree(p4.free_energy(theory, "exact").mean_action, REFERENCES[theory][1], errors=2)


@pytest.mark.slow
def test_eight_wide_strip_matches_the_references_within_its_own_error():
    theory = p4.Phi4((64, 8), 0.27, 0.022)
    log_z = p4.exact_log_z(theory)
    assert log_z.error < 1e-4
    assert_agree(log_z, REFERENCES[theory][0], errors=1)


@pytest.mark.parametrize("shape", [(7,), (5, 3), (12, 1), (3, 1, 6), (12, 5)])
def test_transfer_matrix_meets_the_free_field(shape):
    kappa = (0.3 if shape == (12, 5) else -0.3) / len(shape)
    free, weak = (p4.exact_log_z(p4.Phi4(shape, kappa, lam)).value for lam in (0, 1e-9))
    assert weak == pytest.approx(free, abs=1e-5)


def test_sign_of_kappa_matters_only_on_odd_extents():
    def asymmetry(shape):
        return abs(
            (
                p4.exact_log_z(p4.Phi4(shape, 0.3, 0.5)) - p4.exact_log_z(p4.Phi4(shape, -0.3, 0.5))
            ).value
        )

    assert asymmetry((6, 2)) < 1e-7 < 1e-2 < asymmetry((5, 2))


@pytest.mark.parametrize(
    "method, n_samples", [("hmc", 400_000), pytest.param(None, 20_000, marks=pytest.mark.slow)]
)
def test_equation_of_state_of_the_free_field_by_sampling(method, n_samples):
    theory = p4.Phi4((8, 1), 0.22, 0.0)
    exact = p4.equation_of_state(theory, [2], "exact", vacuum_n_t=8)
    sampled = p4.equation_of_state(theory, [2], method, vacuum_n_t=8, n_samples=n_samples, seed=0)
    for ours, theirs in zip(sampled.points, exact.points):
        assert_agree(ours, theirs)
        assert ours.error < 0.02 * theirs.value
