import warnings

import numpy as np
import pytest
from scipy import signal

import phi4nb as p4
from phi4nb.support.seeds import numpy_generator

with warnings.catch_warnings(action="ignore"):
    import pyerrors


def autoregressive(a, n, seed=0):
    return signal.lfilter([1], [1, -a], numpy_generator(seed).normal(size=n + 2000))[2000:]


@pytest.mark.parametrize("a", [0.3, 0.9, 0.99])
@pytest.mark.parametrize("lengths", [[50_000], [30_000, 7000, 12_345]])
def test_agrees_with_pyerrors(a, lengths):
    replicas = [autoregressive(a, n, seed) for seed, n in enumerate(lengths)]
    ours, theirs = p4.gamma_method(replicas), p4.to_pyerrors(replicas)
    theirs.gamma_method()
    # pyerrors subtracts each replica's own mean, and we subtract the common one.
    tolerance = 1e-6 if len(lengths) == 1 else ours.tau_int_error / ours.tau_int
    assert ours.value == pytest.approx(theirs.value)
    assert ours.error == pytest.approx(theirs.dvalue, rel=tolerance)
    assert ours.tau_int == pytest.approx(theirs.e_tauint["phi4"], rel=2 * tolerance)
    assert ours.tau_int_error == pytest.approx(theirs.e_dtauint["phi4"], rel=3 * tolerance)


def test_derived_quantities_agree_with_pyerrors_and_the_jackknife():
    x = 3 + autoregressive(0.8, 500_000)
    y = x**2 + autoregressive(0.5, 500_000, seed=1)
    theirs = np.log(p4.to_pyerrors(y)) / p4.to_pyerrors(x)
    theirs.gamma_method()
    assert isinstance(theirs, pyerrors.Obs)
    for analyse, tolerance in [(p4.gamma_method, 1e-4), (p4.binned_jackknife, 0.2)]:
        ours = analyse(x, y, function=lambda a, b: np.log(b) / a)
        assert (ours.value, ours.error) == pytest.approx(
            (theirs.value, theirs.dvalue), rel=tolerance
        )


@pytest.mark.parametrize(
    ("history", "cause"),
    [
        (np.full(100, 0.1), "constant"),
        ([1.0, 2.0], "too short"),
        (autoregressive(0.99, 2000), "too short"),
        (np.arange(1000), "too short"),
        ([autoregressive(0, 1000), 5 + autoregressive(0, 1000, 1)], "too short|disagree"),
    ],
)
def test_doubtful_histories_warn(history, cause):
    with pytest.warns(p4.ReliabilityWarning, match=cause):
        result = p4.gamma_method(history)
    assert not result.reliable and np.isfinite([result.value, result.error, result.tau_int]).all()
    assert result.error >= 0.99 * np.std(history) / np.sqrt(np.size(history)) - 1e-15


@pytest.mark.parametrize("analyse", [p4.gamma_method, p4.binned_jackknife])
@pytest.mark.parametrize(
    ("history", "cause"),
    [
        ([], "empty"),
        ([1.0], "at least 2"),
        ([1, np.nan, 2], "NaN at index 1"),
        ([[1, 2], [np.inf, 2]], "replica 1.*inf"),
        (np.ones((2, 2, 2)), "1-D"),
        ("abc", "real numbers"),
        ([1j, 2], "real numbers"),
    ],
)
def test_impossible_histories_are_refused(analyse, history, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        analyse(history)


def test_anticorrelation_hides_no_slow_mode():
    n = 400_000
    history = autoregressive(-0.95, n) + 0.05 * autoregressive(0.99, n, seed=1)
    true_error = np.hypot(1 / 1.95, 0.05 / 0.01) / np.sqrt(n)
    assert p4.gamma_method(history).error == pytest.approx(true_error, rel=0.25)


def test_strong_anticorrelation_never_gives_a_tiny_error():
    history = autoregressive(-0.99, 10_000)
    assert p4.gamma_method(history).error >= history.std() / 100


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_do_not_matter(scale):
    history = autoregressive(0.5, 5000)
    assert p4.gamma_method(scale * history).error / scale == pytest.approx(
        p4.gamma_method(history).error
    )


def test_jackknife_objects_to_its_bins():
    history = autoregressive(0.95, 20_000)
    with pytest.warns(p4.ReliabilityWarning, match="too short for τ_int"):
        p4.binned_jackknife(history, bin_size=5)
    with pytest.raises(ValueError, match="fewer than 2 bins"):
        p4.binned_jackknife(history[:1500])
