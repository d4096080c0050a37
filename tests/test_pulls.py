"""Error bars mean what they say: (estimate - exact)/error has unit spread over many seeds."""

import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_matches_reference

pytestmark = pytest.mark.filterwarnings("ignore::phi4nb.ReliabilityWarning")


def pull_spreads(theory, n_seeds, **options):
    exact = p4.free_energy(theory, "exact")
    results = [p4.free_energy(theory, seed=seed, **options) for seed in range(n_seeds)]
    assert np.mean([result.reliable for result in results]) >= 0.95
    names = ("log_z", "internal_energy", "entropy")
    pulls = [[getattr(r, name).pull(getattr(exact, name)) for name in names] for r in results]
    return np.sqrt(np.mean(np.square(pulls), axis=0))


@pytest.mark.parametrize("method", ["flow", "hmc"])
def test_spread_over_200_seeds(method):
    theory = p4.Phi4((4, 2), 0.25, 0.2)
    flow = p4.train_flow(theory, seed=0, steps=15) if method == "flow" else None
    spreads = pull_spreads(theory, 200, method=method, flow=flow, n_samples=10_000)
    assert ((spreads > 0.85) & (spreads < 1.15)).all(), spreads


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"method": "bridge"}, {"method": "hmc"}, {"method": "hmc", "ladder": "paper"}],
    ids=str,
)
def test_spread_through_the_transition(options):
    theory = p4.Phi4((16, 2), 0.3, 0.022)
    flow = p4.train_flow(theory, seed=0) if options["method"] == "bridge" else None
    spreads = pull_spreads(theory, 200, flow=flow, n_samples=30_000 if flow else 150_000, **options)
    assert ((spreads > 0.85) & (spreads < 1.15)).all(), spreads


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "hmc"])
@pytest.mark.parametrize("kappa", [0.2, 0.3])
@pytest.mark.parametrize("length", [16, 32, 48, 64])
def test_papers_lattices(length, kappa, method):
    assert_matches_reference(p4.free_energy(p4.Phi4((length, 8), kappa, 0.022), method, seed=0))
