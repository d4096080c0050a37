import random

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import REFERENCES, assert_agree, assert_matches_reference, sound


@pytest.mark.full_effort
def test_papers_point(paper_point, paper_flow):
    options = {"flow": paper_flow, "n_samples": 200_000}
    result = sound(lambda seed: p4.free_energy(paper_point, "flow", **options, seed=seed))
    assert_matches_reference(result)
    assert result.ess > 0.97
    assert result.bias == pytest.approx(-(result.log_z.error**2) / 2, rel=0.05)
    assert result.jackknife["entropy"].error == pytest.approx(result.entropy.error, rel=0.25)
    assert result.free_energy.value == pytest.approx(
        result.internal_energy.value - result.entropy.value / 8
    )


@pytest.mark.full_effort
def test_published_log_z():
    """80.101(3): eliacellini/SNF_for_LFT, the mean of its notebook's last 50 values."""
    result = p4.free_energy(p4.Phi4((16, 8), 0.2, 0.022), n_samples=50_000, seed=0)
    assert result.reliable
    assert_agree(result.log_z, p4.Estimate(80.101, 0.003))
    assert_matches_reference(result)


@pytest.mark.parametrize("method", ["flow", "bridge", "anneal"])
def test_methods_agree_with_a_chain_on_observables(small, small_flow, method):
    names = ["abs_magnetization", "susceptibility", "binder_cumulant", "correlator"]
    n_samples = 2000 if method == "anneal" else 30_000
    options = {"flow": small_flow, "n_samples": n_samples, "observables": names}
    result = sound(lambda seed: p4.free_energy(small, method, **options, seed=seed))
    assert_matches_reference(result)
    ensemble = p4.Ensemble(small, p4.hmc(small, 2000, seed=1, keep_fields=True))
    for name in names[:3]:
        assert_agree(result.observables[name], ensemble.estimate(name))
    for ours, theirs in zip(result.observables["correlator"], ensemble.estimate("correlator")):
        assert_agree(ours, theirs)


def test_a_flow_serves_nearby_couplings(small, small_flow):
    nearby = small.replace(kappa=0.19)
    result = p4.free_energy(
        nearby, "flow", flow=small_flow, n_samples=30_000, dtype="float64", seed=0
    )
    assert_agree(result.log_z, p4.exact_log_z(nearby))
    assert (small_flow.dtype, result.flow.dtype) == (torch.float32, torch.float64)


@pytest.mark.parametrize("method", ["flow", "bridge", "hmc"])
@pytest.mark.full_effort
def test_target_error(small, small_flow, method):
    target, flow = (0.01, None) if method == "hmc" else (1e-4, small_flow)
    options = {"flow": flow, "target_error": target}
    result = sound(lambda seed: p4.free_energy(small, method, **options, seed=seed))
    assert target / 4 < result.log_z.error <= target
    assert_matches_reference(result)


@pytest.mark.parametrize("method", ["flow", "bridge", "hmc"])
def test_max_seconds_cuts_a_run_short_and_says_so(small, small_flow, method):
    flow = None if method == "hmc" else small_flow
    with pytest.warns(p4.ReliabilityWarning, match="did not reach target_error"):
        result = p4.free_energy(
            small, method, flow=flow, target_error=1e-9, max_seconds=1.5, seed=0
        )
    if result.reliable:  # a slow machine may get too little done
        assert_agree(result.log_z, REFERENCES[small][0])


def test_an_untrained_flow_is_not_reliable(paper_point):
    with pytest.warns(p4.ReliabilityWarning, match="effective"):
        result = p4.free_energy(
            paper_point, "flow", flow=p4.NiceFlow(paper_point), n_samples=5000, seed=0
        )
    assert not result.reliable


def test_a_flow_in_one_vacuum_is_caught_and_bridged(paper_point, paper_flow):
    options = {"flow": p4.OneVacuumFlow(paper_flow), "n_samples": 10_000, "seed": 0}
    blind = p4.free_energy(paper_point, "flow", cross_check=False, **options)
    assert blind.ess > 0.97
    assert_agree(blind.log_z + np.log(2), REFERENCES[paper_point][0])
    with pytest.warns(p4.ReliabilityWarning, match="mode dropping"):
        assert not p4.free_energy(paper_point, "flow", **options).reliable
    bridged = sound(lambda seed: p4.free_energy(paper_point, "bridge", **options | {"seed": seed}))
    assert_matches_reference(bridged)


@pytest.mark.parametrize(
    "theory",
    [
        pytest.param(p4.Phi4((32, 2), 0.3, 0.022), marks=pytest.mark.slow),
        p4.Phi4((5, 3), -0.3, 0.05),
        p4.Phi4((6, 2), 0.25, 50),
        p4.Phi4((3, 3, 2), 0.16, 0),
        p4.Phi4((1,), 0.6, 0.1),
    ],
    ids=str,
)
@pytest.mark.parametrize("effort", ["brief", pytest.param("full", marks=pytest.mark.slow)])
def test_default_is_right_where_plain_sampling_is_not(theory, effort):
    result = p4.free_energy(theory, n_samples=30_000, seed=0)
    assert result.reliable and result.steps and result.log_z.error < 0.02
    assert_agree(result.log_z, p4.exact_log_z(theory))


@pytest.mark.slow
def test_own_action_without_symmetry():
    """Independent sites in a field: Z is a one-dimensional integral to the power |Λ|."""

    def action(phi):
        return (phi**2 + 0.2 * phi**6 - 0.7 * phi).sum()

    grid = torch.linspace(-4, 4, 801, dtype=torch.float64)
    weights = (-torch.vmap(action)(grid)).exp()
    theory = p4.CustomAction(action, (3, 2))
    result = p4.free_energy(theory, n_samples=30_000, observables="magnetization", seed=0)
    assert_agree(result.log_z, 6 * float((weights.sum() / 100).log()))
    mean = float(grid @ weights / weights.sum())
    assert_agree(result.observables["magnetization"], mean)
    assert_agree(
        p4.hmc(theory, 300, 64, seed=0, n_thermalization=100).estimate("magnetization"), mean
    )
    multiscale = p4.train_flow(theory, "multiscale", 0, steps=100)
    sound(lambda seed: p4.checks.mode_dropping(theory, multiscale, n_samples=5000, seed=seed))


def test_scan_by_flow_matches_exact_values_in_the_order_given(small):
    kappas = np.array([0.2, -0.1, 0.15])
    curve, exact = (
        p4.scan(small, kappas, "flow", n_samples=20_000, seed=0),
        p4.scan(small, kappas, "exact"),
    )
    assert np.array_equal(curve.kappas, kappas)
    for ours, theirs in zip(curve, exact):
        assert_agree(ours.pressure, theirs.pressure)


def test_seeds_repeat_and_global_generators_are_left_alone(small):
    def states():
        return (
            random.getstate(),
            np.random.get_state()[1].tobytes(),
            torch.get_rng_state().numpy().tobytes(),
        )

    before, tiny = states(), small.replace(shape=(4, 2))
    first = p4.free_energy(tiny, n_samples=np.int64(5000))
    assert p4.free_energy(tiny, n_samples=5e3, seed=first.seed) == first
    p4.train_flow(tiny, "nice", steps=2).sample(2)
    p4.hmc(tiny, 100, backend="torch", n_thermalization=100, seed=0)
    assert states() == before


def test_flow_metropolis_is_exact_with_an_imperfect_flow(small):
    chain = p4.flow_metropolis(small, p4.SpectralFlow(small.replace(kappa=0.15)), 3000, seed=0)
    assert chain.acceptance < 0.9
    assert_agree(chain.estimate("action"), REFERENCES[small][1])


def test_text_stays_text_in_html(small, small_flow):
    observables = {"<script>": lambda phi: phi.mean((1, 2))}
    result = p4.free_energy(small, flow=small_flow, n_samples=2000, observables=observables, seed=0)
    assert "&lt;script&gt;" in result._repr_html_() and "<script>" not in result._repr_html_()


@pytest.mark.full_effort
def test_the_entropy_is_nearly_as_sharp_as_ln_z(paper_point, paper_flow):
    result = sound(lambda seed: p4.free_energy(paper_point, flow=paper_flow, seed=seed))
    assert result.entropy.error * (result.n_samples / 1e6) ** 0.5 < 2e-3  # 1.2e-2 without controls
    assert_matches_reference(result)


@pytest.mark.parametrize(
    "theory",
    [p4.Phi4((7, 2), -0.4, 0.3), p4.Phi4((5,), 0.3, 3), p4.Phi4((2, 2), 0.35, 0.05)],
    ids=str,
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_control_variates_bring_no_bias(theory, dtype):
    flow = p4.SpectralFlow(theory)  # untrained, so that the weights matter too
    result = p4.free_energy(theory, "bridge", flow=flow, n_samples=100_000, dtype=dtype, seed=0)
    assert_agree(result.mean_action, p4.free_energy(theory, "exact").mean_action)
