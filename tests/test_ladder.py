import warnings

import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_agree, assert_matches_reference, sound
from phi4nb.estimators.ladder.links import Link


@pytest.mark.parametrize("kappa", [0.2, 0.27, 0.3])
def test_default_ladder_matches_the_references(kappa):
    theory = p4.Phi4((16, 8), kappa, 0.022)
    result = sound(lambda seed: p4.free_energy(theory, "hmc", n_samples=400_000, seed=seed))
    assert_matches_reference(result)
    assert result.ess is None and 400_000 <= result.n_samples < 401_000


@pytest.mark.parametrize("estimator", ["up", "down", "bar"])
def test_papers_ladder(estimator):
    theory = p4.Phi4((16, 2), 0.3, 0.5)
    options = {"ladder": "paper", "estimator": estimator, "n_samples": 280_000}
    result = sound(lambda seed: p4.free_energy(theory, "hmc", **options, seed=seed))
    assert_matches_reference(result)
    assert len(result.ladder.rungs) == 15


@pytest.mark.parametrize(
    "theory",
    [p4.Phi4((5, 3), -0.3, 2.0), p4.Phi4((3, 3, 2), 0.16, 0), p4.Phi4((4, 4), 0, 0.5)],
    ids=str,
)
def test_any_target(theory):
    result, exact = (
        p4.free_energy(theory, "hmc", n_samples=100_000, seed=0),
        p4.free_energy(theory, "exact"),
    )
    assert_agree(result.log_z, exact.log_z + p4.Estimate(0, 1e-10))
    assert_agree(result.entropy, exact.entropy + p4.Estimate(0, 1e-10))


@pytest.mark.parametrize("estimator", ["up", "bar"])
def test_poor_overlap_names_the_rung(paper_point, estimator):
    with pytest.warns(p4.ReliabilityWarning, match="κ = 0.2 has poor overlap"):
        result = p4.free_energy(
            paper_point, "hmc", ladder=[0.1, 0.2], estimator=estimator, n_samples=50_000, seed=0
        )
    assert not result.reliable


def test_bar_agrees_with_pymbar(small):
    with warnings.catch_warnings(action="ignore"):
        from pymbar.other_estimators import bar

    rungs = p4.free_energy(small, "hmc", ladder=[0.1], n_samples=60_000, seed=0).ladder.rungs
    link = Link(rungs[1], rungs[2], "bar")
    theirs = bar(-link.log_factor(0).ravel(), link.log_factor(1).ravel())
    assert link.log_ratio == pytest.approx(-theirs["Delta_f"], abs=1e-8)
    independent = np.sqrt(
        sum(link.influence(side).var() * link.influence(side).size for side in (0, 1))
    )
    assert independent == pytest.approx(theirs["dDelta_f"], rel=0.05)


def test_scan_uses_one_ladder_for_both_signs_of_kappa(small):
    kappas = [-0.2, -0.03, 0.0, 0.11, 0.24]
    curve = p4.scan(small, kappas, n_samples=300_000, seed=0)
    assert len({id(result.ladder) for result in curve}) == 1
    for result in curve:
        exact = p4.free_energy(result.theory, "exact")
        assert_agree(result.log_z, exact.log_z + p4.Estimate(0, 1e-10))
        assert_agree(result.entropy, exact.entropy)
    chain = p4.hmc(small.replace(kappa=0.11), 5000, seed=1)
    for name, value in curve[3].observables.items():
        assert_agree(value, chain.estimate(name))
    assert curve.susceptibility.value.shape == (5,) and "Binder" in str(curve)
