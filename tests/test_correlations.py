"""Estimates from the same samples know it."""

import copy
import dataclasses
import math
import pickle
import statistics

import numpy as np
import pandas as pd
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, assert_unit_spread
from phi4nb.stats import estimate as estimate_module
from phi4nb.stats import sources

A, B = p4.Estimate(2.0, 0.03), p4.Estimate(0.5, 0.04)


@pytest.mark.parametrize(
    ("estimate", "value", "error"),
    [
        (A * B, 1, math.hypot(0.015, 0.08)),
        (A / B, 4, math.hypot(0.06, 0.32)),
        (A * B / A, 0.5, 0.04),
        (1 / A, 0.5, 0.0075),
        ((-A) ** 2, 4, 0.12),
        (2**B, 2**0.5, 0.04 * math.log(2) * 2**0.5),
        (abs(-A) - A, 0, 0),
        (np.log(np.exp(B)), 0.5, 0.04),
        (np.arccosh(A), math.acosh(2), 0.03 / 3**0.5),
        (np.hypot(A, 0), 2, 0.03),
        (np.float32(2) * A - torch.tensor(1.0), 3, 0.06),
        (np.mean([A, A, B]), 1.5, math.hypot(0.02, 0.04 / 3)),
        (np.sqrt([A, B])[0], 2**0.5, 0.015 / 2**0.5),
        ((np.array([1.0, 3.0]) * A).sum(), 8, 0.12),
        (np.diff([A, A + B])[0], 0.5, 0.04),
        (pickle.loads(pickle.dumps(A)) - copy.deepcopy(A), 0, 0),
    ],
)
def test_arithmetic(estimate, value, error):
    assert (estimate.value, estimate.error) == pytest.approx((value, error), rel=1e-5, abs=1e-12)


def test_an_estimate_is_still_a_value_and_an_error():
    assert dataclasses.asdict(A + 0) == {"value": 2, "error": 0.03} and A + 0 == A
    assert len({A, p4.Estimate(2, 0.03)}) == 1 and (A - p4.Estimate(2, 0.03)).error > 0


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("", "1234.568(12)"),
        (".3", "1.23e+03 ± 0.0123"),
        (".2f", "1234.57 ± 0.01"),
        ("+,.2f", "+1,234.57 ± 0.01"),
        (">16", "    1234.568(12)"),
        ("16.2f", "  1234.57 ± 0.01"),
        ("+", "+1234.568(12)"),
    ],
)
def test_format_specs(spec, text):
    assert format(p4.Estimate(1234.5678, 0.0123), spec) == text


def test_comparisons_and_rounding_go_by_the_value():
    assert B < A <= 2 == A and p4.Estimate(2, 1) != A and max([B, A]) is A and hash(A) == hash(2)
    mask = np.array([0, 3]) < A
    assert mask.dtype == bool and mask.tolist() == [True, False]
    rough = p4.Estimate(1.234, 0.1)
    assert round(rough) == int(rough) == 1 and round(rough, 1) == 1.2 == np.round(rough, 1)
    assert (round(rough, 1) - rough).error == 0 and np.round(rough, 1).error == pytest.approx(0.1)


def test_division_by_zero_is_that_of_numpy():
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        finite, infinite = A / np.array([1.0, 0.0])
        assert -A / 0 == -math.inf == -1 / p4.Estimate(0, 1)
    assert finite == A and repr(infinite) == "inf"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1.5, 1e-13, "1.50000000000000(10)"), (1.5, 1e-20, "1.5 ± 1e-20"), (1e-5, 4e-19, "e-5")],
)
def test_a_tiny_error_is_shown(value, error, text):
    assert repr(p4.Estimate(value, error)).endswith(text)


@pytest.mark.parametrize(
    "use", [np.gradient, statistics.fmean, *(getattr(pd.Series, n) for n in ("mean", "median"))]
)
def test_a_library_that_drops_the_errors_is_heard(use):
    with pytest.warns(RuntimeWarning, match="errors are lost") as caught:
        use(pd.Series([A, B]))
    assert caught[0].filename == __file__
    assert pd.Series([A, B]).sum() == A + B and np.array([A], dtype=float) == float(A) == 2


def test_a_long_sum_touches_each_source_a_few_times(monkeypatch):
    touched, combined = [], sources.combined

    def counting(terms):
        terms = list(terms)
        touched.append(sum(len(part) for _, part in terms))
        return combined(terms)

    for module in (sources, estimate_module):
        monkeypatch.setattr(module, "combined", counting)
    terms = [A + p4.Estimate(0, 0.1) for _ in range(3000)]
    total = sum(terms)
    assert total.error == pytest.approx(math.hypot(3000 * 0.03, 0.1 * math.sqrt(3000)))
    assert sum(touched) < 10 * 3000
    rest = pickle.loads(pickle.dumps(total - terms[0])) - sum(terms[1:])
    assert rest.error == pytest.approx(0, abs=1e-9)


def test_another_packages_error_is_never_dropped():
    theirs = p4.to_pyerrors(np.sin(np.arange(100.0) ** 2))
    for use in (A.__add__, A.__mul__, A.__rsub__, A.pull, p4.Estimate, lambda x: np.add(A, x)):
        with pytest.raises(TypeError, match="Estimate.value, error"):
            use(theirs)
    for history in ([theirs] * 3, [A, B, A]):
        with pytest.raises(TypeError, match="without errors"):
            p4.gamma_method(history)


@pytest.mark.parametrize("method", ["flow", "bridge", "hmc", "exact"])
def test_entropy_less_action_is_log_z_also_after_loading(small, small_flow, method, tmp_path):
    flow = small_flow if method in ("flow", "bridge") else None
    result = p4.free_energy(small, method, flow=flow, n_samples=10_000, seed=0)
    p4.save(result, tmp_path / "result.phi4")
    loaded = p4.load(tmp_path / "result.phi4")
    for each in (result, loaded):
        assert (each.entropy - each.mean_action).error == pytest.approx(result.log_z.error, 1e-3)
    assert (loaded.log_z - result.log_z).error == 0


def test_points_of_an_equation_of_state_share_their_vacuum(tmp_path):
    state = p4.equation_of_state(p4.Phi4((4, 1), 0.2, 0.1), [2, 3], "hmc", n_samples=5000, seed=0)
    p4.save(state, tmp_path / "state.phi4")
    for each in (state, p4.load(tmp_path / "state.phi4")):
        shared = 2**2 * 3**2 * state.vacuum.pressure.error**2
        assert p4.covariance(each.points)[0, 1] == pytest.approx(shared)


TINY = p4.Phi4((4, 2), 0.3, 0.1)
MOMENTS = {"E": TINY.hopping, "E2": lambda phi: TINY.hopping(phi) ** 2}


def variance_by_flow(seed, flow):
    options = {"n_samples": 5000, "observables": MOMENTS, "cross_check": False}
    found = p4.free_energy(TINY, "flow", flow=flow, seed=seed, **options).observables
    return found["E2"] - found["E"] ** 2


def variance_by_chain(seed, flow):
    # In a shorter run, the allowance for unseen fields would widen the error by a fifth.
    chain = p4.hmc(TINY, 5000, 8, seed=seed, keep_fields=True, n_thermalization=200)
    return chain.estimate(MOMENTS["E2"]) - chain.estimate("hopping") ** 2


def effective_mass(seed, flow):
    chain = p4.hmc(TINY, 1000, 8, seed=seed, keep_fields=True, n_thermalization=200)
    correlator = p4.Ensemble(TINY, chain).estimate("correlator")
    return np.log(correlator[0] / correlator[1])


def crossing_in_a_scan(seed, flow):
    """The κ at which the Binder cumulant is 0.4, by linear interpolation."""
    curve = p4.scan(TINY, [0.25, 0.27], n_samples=10_000, seed=seed)
    low, high = (result.observables["binder_cumulant"] for result in curve)
    return 0.25 + 0.02 * (0.4 - low) / (high - low)


@pytest.mark.slow
@pytest.mark.parametrize(
    "derived", [variance_by_flow, variance_by_chain, effective_mass, crossing_in_a_scan]
)
def test_derived_errors_match_the_scatter(derived):
    flow = p4.train_flow(TINY, seed=0, steps=30) if derived is variance_by_flow else None
    estimates = [derived(seed, flow) for seed in range(600)]
    mean = np.mean([estimate.value for estimate in estimates])
    assert_unit_spread([estimate.pull(mean) for estimate in estimates])


def test_a_doubt_about_an_ensemble_reaches_everything_made_from_it(small):
    fields = p4.hmc(small, 4000, 1, seed=0, keep_fields=True).fields[0]
    ensemble = p4.Ensemble(small, fields * math.sqrt(0.5))
    correlator = ensemble.estimate("correlator")
    made = [*map(ensemble.estimate, ["action", "susceptibility", small.hopping]), *correlator]
    for estimate in [*made, np.log(correlator[0] / correlator[1])]:
        assert not estimate.reliable and "do not belong" in estimate.warnings[0]
    assert_agree(p4.Ensemble(small, fields).estimate("magnetization"), 0)
