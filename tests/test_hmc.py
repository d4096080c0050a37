import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import MOST_PULL, REFERENCES, assert_agree
from phi4nb.mcmc.in_torch.backend import run_torch
from phi4nb.mcmc.sampler import Sampler, plan_for


def assert_detailed_balance(chain):
    """Accepted steps raise H as often as they lower it. Unlike exp(-ΔH), this has no tail."""
    assert_agree(p4.gamma_method(np.sign(chain.history("delta_h")) * chain.history("accepted")), 0)


@pytest.mark.parametrize(
    "shape", [(1,), (9,), (2, 2), (3, 5), (1, 4), (2, 3, 4), (3, 2, 2, 3)], ids=str
)
@pytest.mark.parametrize("cluster", [False, True])
def test_exact_identities_on_any_shape(shape, cluster):
    theory = p4.Phi4(shape, (-0.4 if cluster else 0.4) / len(shape), 0.7)
    chain = p4.hmc(theory, 3000, 7, seed=0, cluster=cluster, keep_fields=100)
    assert np.allclose(chain.history(theory.action), chain.history("action")[:, 99::100])
    assert_detailed_balance(chain)
    assert_agree(
        p4.gamma_method(chain.history("action") + 0.7 * chain.history("phi4")), theory.n_sites / 2
    )


@pytest.mark.slow
def test_the_error_of_exp_minus_delta_h_covers_its_heavy_tail():
    """On this lattice the plain error puts the average over 3 errors low once in 40 runs."""
    theory = p4.Phi4((2, 3, 4), 0.4 / 3, 0.7)
    runs = [p4.hmc(theory, 3000, 7, seed=seed) for seed in range(60)]
    estimates = [chain.estimate("exp_minus_delta_h") for chain in runs]
    assert estimates[0].value == pytest.approx(runs[0].history("exp_minus_delta_h").mean())
    assert max(abs(estimate.pull(1)) for estimate in estimates) < MOST_PULL
    assert np.median([estimate.error for estimate in estimates]) < 0.02  # and is still a test
    diverging = p4.hmc(theory, 100, seed=0, step_size=0.5)
    assert_agree(diverging.estimate("exp_minus_delta_h"), 1)


@pytest.mark.slow
def test_sound_chains_are_seldom_doubted(small):
    doubted = [not p4.hmc(small, 500, seed=seed).reliable for seed in range(50)]
    assert sum(doubted) <= 2


def test_published_susceptibility():
    """0.75(1): the HMC run in the tutorial of Albergo et al., arXiv:2101.08176."""
    form = p4.GradientForm((8, 8), m_squared=-4, lam=8)
    chain = p4.hmc(form.to_phi4(), 10_000, seed=0)
    ours = chain.estimate("two_point_susceptibility") * form.field_scale**2
    assert ours.error < 0.01
    assert_agree(ours, p4.Estimate(0.75, 0.01))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_back_ends_agree(dtype):
    theory = p4.Phi4((16, 2), 0.3, 0.5)
    fast = p4.hmc(theory, 3000, 32, seed=0)
    plain = p4.hmc(theory, 600, 128, seed=0, backend="torch", dtype=dtype, n_thermalization=300)
    assert_detailed_balance(plain)
    assert_agree(plain.estimate("action"), REFERENCES[theory][1])
    for name in ("action", "abs_magnetization", "binder_cumulant"):
        assert_agree(fast.estimate(name), plain.estimate(name))


@pytest.mark.parametrize("shape", [(16, 8), (5, 3, 2)])
def test_a_seed_gives_the_same_chain_at_any_thread_count(shape):
    theory = p4.Phi4(shape, 0.1, 0.5)
    runs = [p4.hmc(theory, 300, 11, seed=3, cluster=True, threads=n).records for n in (1, 2, 5, 11)]
    assert all(np.array_equal(runs[0], other) for other in runs[1:])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_continued_run_is_the_unbroken_run(small, backend):
    options = {"seed": 0, "backend": backend, "n_thermalization": 100}
    first = p4.hmc(small, 150, **options)
    step_size = first.step_size
    assert np.array_equal(first.extend(50).records, p4.hmc(small, 200, **options).records)
    assert first.step_size == step_size and first.fields is None


def test_sign_flips_every_ten_steps(paper_point):
    start = np.full(paper_point.shape, 2.1)
    signs = np.sign(p4.hmc(paper_point, 200, 1, seed=0, start=start).history("magnetization")[0])
    assert np.array_equal(np.flatnonzero(np.diff(signs)), np.arange(8, 199, 10))


def test_cluster_updates_reach_the_ising_limit():
    theory = p4.Phi4((6, 2), 0.2, 100)
    assert_agree(
        p4.hmc(theory, 5000, seed=0).estimate("action"), p4.free_energy(theory, "exact").mean_action
    )


@pytest.mark.parametrize(
    ("theory", "options", "cause"),
    [
        (p4.Phi4((16, 8), 0.2, 0.022), {"step_size": 2.0}, "hardly accept"),
        (p4.Phi4((64, 8), 0.4, 0.022), {"start": "hot", "n_thermalization": 100}, "disagree"),
        (
            p4.Phi4((16, 8), 0.3, 0.022),
            {"start": np.ones((16, 8)), "n_thermalization": 0, "step_size": 0.05},
            "not thermalized",
        ),
        (p4.Phi4((4, 4), 0.1, 100), {"cluster": False}, "cluster=True"),
    ],
)
def test_warnings_name_the_cause(theory, options, cause):
    with pytest.warns(p4.ReliabilityWarning, match=cause):
        assert not p4.hmc(theory, 500, seed=0, **options).reliable


def test_torch_back_end_assumes_no_device(small):
    phi = torch.empty(3, *small.shape, device="meta")
    plan = plan_for(Sampler(small, phi, 0, "torch"), 10, np.ones(10, dtype=bool))
    assert all(output.is_meta for output in run_torch(small, phi, plan, seed=0))
