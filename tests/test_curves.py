"""A scan by flows: one training for a range of κ, and results anywhere in it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import phi4nb as p4
from helpers import DATA, assert_agree, assert_unit_spread
from phi4nb.training.run import TrainingRun

THEORY, KAPPAS = p4.Phi4((8, 2), 0.3, 0.022), np.linspace(0.1, 0.3, 21)


@pytest.fixture(scope="module")
def curve():
    return p4.scan(THEORY, KAPPAS, "flow", seed=0)


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(TrainingRun, "step", lambda *arguments: pytest.fail("it trained"))


def assert_exact(result):
    exact = p4.free_energy(result.theory, "exact")
    assert_agree(result.log_z, exact.log_z)
    assert_agree(result.entropy, exact.entropy)


def test_a_few_anchors_serve_all_points(curve):
    assert len(curve.anchors) < len(curve) and curve.reliable.sum() >= len(curve) - 2
    assert np.median(curve.log_z.error) < 1e-3
    for result in curve.results[::4]:
        assert_exact(result)


def test_between_the_points_also_after_loading(curve, no_training, tmp_path):
    p4.save(curve, tmp_path / "curve.phi4")
    between = curve.at(0.271)
    assert_exact(between)
    assert between.theory.kappa == 0.271 and set(between.observables) == set(curve[0].observables)
    assert p4.load(tmp_path / "curve.phi4").at(0.271) == between != curve.at(0.271, seed=5)
    assert curve.at(KAPPAS[3]) is curve[3]
    assert curve.at(KAPPAS[3], n_samples=3000).n_samples == 3000
    assert curve.at(0.271, target_error=2e-4).log_z.error <= 2e-4


def test_a_scan_without_anchors_uses_the_flows_of_its_points(curve, no_training):
    assert_exact(p4.Scan(curve.results).at(0.155))


@pytest.mark.parametrize("method", ["hmc", "exact"])
def test_other_scans_also_give_any_point(method, tmp_path):
    p4.save(p4.scan(THEORY, [0.1, 0.2], method, n_samples=20_000, seed=0), tmp_path / "curve.phi4")
    loaded = p4.load(tmp_path / "curve.phi4")
    assert_exact(loaded.at(0.17))
    assert loaded.at(0.17).method == method
    with pytest.raises(ValueError, match="n_samples does not apply"):
        loaded.at(0.17, n_samples=1000)


@pytest.mark.parametrize(
    "kappa, cause", [(0.31, "spans 0.1 to 0.3"), (float("nan"), "kappa"), ("high", "kappa")]
)
def test_a_point_outside_the_range_is_refused(curve, kappa, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        curve.at(kappa)


def test_the_numbers_do_not_depend_on_where_the_parts_run():
    options = {"n_samples": 2000, "seed": 0}
    theory, kappas = p4.Phi4((4,), 0, 0.1), np.linspace(-0.05, 0.05, 6)
    with ThreadPoolExecutor(2) as pool:
        spread_out = p4.scan(theory, kappas, "flow", executor=pool, **options)
    assert spread_out == p4.scan(theory, kappas, "flow", **options)


def test_the_anchors_of_format_2_keep_serving(no_training):
    loaded = p4.load(DATA / "format-2" / "flow-scan.phi4")
    assert len(loaded.anchors) == 2
    assert_exact(loaded.at(0.13, n_samples=5000))


@pytest.mark.slow
def test_errors_between_the_points_match_the_scatter(curve):
    results = [curve.at(kappa, n_samples=20_000) for kappa in np.linspace(0.2, 0.299, 200)]
    exact = [p4.free_energy(result.theory, "exact") for result in results]
    for name in ("log_z", "mean_action"):
        assert_unit_spread(
            [getattr(a, name).pull(getattr(b, name)) for a, b in zip(results, exact)]
        )


@pytest.mark.slow
def test_the_stronger_flow_takes_over_where_it_is_needed():
    curve = p4.scan(p4.Phi4((16, 2), 0.3, 1.5), [0.05, 0.2, 0.35], "flow", seed=0)
    between = curve.at(0.31)
    assert [r.flow.architecture for r in (curve[0], between)] == ["spectral", "multiscale"]
    assert between.ess > 0.8
    for result in [*curve, between]:
        assert_exact(result)
