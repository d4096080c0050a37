"""Each check passes on sound input, and fails for the right reason on unsound input."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import phi4nb as p4
from helpers import REFERENCES, assert_agree, sound
from phi4nb import checks


def assert_fails(check, reason):
    assert not check.passed and reason in check.reason, check.reason


@pytest.fixture(scope="module")
def untrained(paper_point):
    return p4.train_flow(paper_point, "nice", seed=0, steps=20)


def test_all_pass_on_a_sound_calculation(small, small_flow):
    report = sound(lambda seed: p4.run_checks(small, small_flow, n_samples=100_000, seed=seed))
    assert len(report) == 8
    assert len(report.plot().subfigs) == 8
    plt.close("all")


def test_one_vacuum_misses_ln_2_with_a_perfect_ess(paper_point, paper_flow):
    check = checks.mode_dropping(
        paper_point, p4.OneVacuumFlow(paper_flow), n_samples=10_000, seed=0
    )
    assert_fails(check, "one vacuum")
    assert check.numbers["ESS, flow"] > 0.97 and check.numbers["ESS, chain"] < 0.01
    assert_agree(check.numbers["ln Z, chain"] - check.numbers["ln Z, flow"], np.log(2))
    assert "⟨M⟩" in check.reason


def test_error_scaling_fails_for_an_undertrained_flow(paper_point, untrained):
    assert_fails(checks.error_scaling(paper_point, untrained, 2**15, seed=0), "too uneven")


def test_repeated_runs_fail_for_an_undertrained_flow(paper_point, untrained):
    check = checks.repeated_runs(paper_point, untrained, "flow", 40, n_samples=2000, seed=0)
    assert_fails(check, "scatter")


def test_repeated_runs_fail_when_the_methods_disagree(paper_point, paper_flow):
    check = checks.repeated_runs(
        paper_point, p4.OneVacuumFlow(paper_flow), n_runs=3, n_samples=60_000, seed=0
    )
    assert_fails(check, "methods disagree")


def test_error_methods_fail_for_short_bins_and_heavy_tails(paper_point, untrained):
    chain = p4.hmc(paper_point.replace(kappa=0.27), 5000, seed=0)
    assert checks.error_methods(chain, bin_size=250).passed
    assert_fails(checks.error_methods(chain, bin_size=1), "too short for τ_int")
    with pytest.warns(p4.ReliabilityWarning):
        result = p4.free_energy(paper_point, "flow", flow=untrained, n_samples=2000, seed=0)
    assert_fails(checks.error_methods(result), "effective")


def test_a_coarse_ladder_fails_up_against_down_and_refinement(paper_point):
    coarse = [0.1, 0.2, 0.25]
    with pytest.warns(p4.ReliabilityWarning):
        result = p4.free_energy(
            paper_point, "hmc", ladder=coarse, estimator="up", n_samples=50_000, seed=0
        )
    check = checks.up_against_down(result)
    assert_fails(check, "too coarse")
    assert (
        check.numbers["ln Z, up"].value
        < REFERENCES[paper_point][0].value
        < check.numbers["ln Z, down"].value
    )
    assert_fails(checks.refinement(paper_point, 1000, [coarse, "auto"], seed=0), "With 4 chains")


def test_kl_against_variance_fails_without_a_vacuum_and_without_training(
    paper_point, paper_flow, untrained
):
    options = {"log_z": REFERENCES[paper_point][0], "n_samples": 10_000}
    sound(lambda seed: checks.kl_against_variance(paper_flow, **options, seed=seed))
    options["seed"] = 0
    assert_fails(checks.kl_against_variance(p4.OneVacuumFlow(paper_flow), **options), "misses part")
    assert_fails(checks.kl_against_variance(untrained, **options), "undertrained")
