"""Error bars mean what they say: (estimate - exact)/error has unit spread over many seeds."""

import itertools

import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_matches_reference, assert_unit_spread, sound, spread_range


def assert_calibrated(theory, n_seeds, flows, **options):
    exact = p4.free_energy(theory, "exact")
    results = [
        p4.free_energy(theory, flow=flow, seed=seed, **options)
        for seed, flow in zip(range(n_seeds), itertools.cycle(flows))
    ]
    # Some flows have a true tail, and are doubted in one run of ten. Most never are.
    assert np.mean([result.reliable for result in results]) >= (0.8 if flows[0] else 0.93)
    for name in ("log_z", "internal_energy", "entropy"):
        pulls = [getattr(result, name).pull(getattr(exact, name)) for result in results]
        assert_unit_spread(pulls)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["flow", "hmc"])
def test_spread_of_the_pulls(method):
    theory = p4.Phi4((4, 2), 0.25, 0.2)
    flows = [None]
    if method == "flow":
        flows = [p4.train_flow(theory, seed=seed, steps=15) for seed in range(10)]
    assert_calibrated(theory, 800, flows, method=method, n_samples=10_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": "bridge"}, {"method": "hmc"}, {"method": "hmc", "ladder": "paper"}],
    ids=str,
)
def test_spread_through_the_transition(options):
    theory = p4.Phi4((16, 2), 0.3, 0.022)
    flow = p4.train_flow(theory, seed=0) if options["method"] == "bridge" else None
    assert_calibrated(theory, 400, [flow], n_samples=30_000 if flow else 150_000, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "hmc"])
@pytest.mark.parametrize("kappa", [0.2, 0.3])
@pytest.mark.parametrize("length", [16, 32, 48, 64])
def test_papers_lattices(length, kappa, method):
    theory = p4.Phi4((length, 8), kappa, 0.022)
    assert_matches_reference(sound(lambda seed: p4.free_energy(theory, method, seed=seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "theory", [p4.Phi4((22, 4), 0.44, 2.25), p4.Phi4((22, 2), 0.315, 0.022)], ids=str
)
def test_a_bridge_over_walls_that_the_chain_seldom_meets(theory):
    exact, flow = p4.free_energy(theory, "exact"), p4.train_flow(theory, seed=0)
    options = {"flow": flow, "n_samples": 10_000}
    results = [p4.free_energy(theory, "bridge", seed=seed, **options) for seed in range(300)]
    pulls = [result.mean_action.pull(exact.mean_action) for result in results]
    assert np.sqrt(np.mean(np.square(pulls))) < spread_range(len(pulls))[1]
