"""The default's plan: forecasts, routes, one progress bar, and honest errors when time is short."""

import math

import pytest
import torch

import phi4nb as p4
from phi4nb.ensembles import markov_fields
from phi4nb.estimators import default, forecast, routes, supply
from phi4nb.estimators.flow.job import FlowJob
from phi4nb.estimators.forecast import Forecast, flow_forecast, growth_forecast
from phi4nb.estimators.ladder import baseline
from phi4nb.support.budget import CLOCK
from phi4nb.support.context import RunContext
from phi4nb.theory.measurements import Measurements
from phi4nb.training.growth import grow_flow, plan_growth, seam_seconds, seconds_for

EASY, HARD = p4.Phi4((6, 4), 0.2, 0.1), p4.Phi4((300,), 0.5, 2)


def job_for(theory, **options):
    return FlowJob(Measurements(theory), RunContext.of(seed=0, **options))


def test_the_default_skips_a_spectral_flow_that_cannot_help(monkeypatch):
    monkeypatch.setattr(
        supply, "grow_flow", lambda theory, context, _: grow_flow(theory, context, 1)
    )
    monkeypatch.setattr(routes, "spectral_var_c", lambda *_: 50.0)
    job = job_for(HARD)
    flow = default.best_flow(job)
    assert "Forecast" in job.steps[0] and len(job.steps) == 2
    assert flow.architecture == "multiscale" and flow.theory == HARD


def test_a_grown_flow_that_disappoints_gives_way_to_the_spectral_one(monkeypatch):
    monkeypatch.setattr(supply, "grow_flow", lambda theory, *_: p4.MultiscaleFlow(theory))
    monkeypatch.setattr(routes, "spectral_var_c", lambda *_: 0.5)
    job = job_for(p4.Phi4((300,), 0.3, 0.02))
    assert default.best_flow(job).architecture == "spectral" and "multiscale" in job.steps[1]


def test_the_default_trains_no_flow_if_the_ladder_promises_more(monkeypatch):
    for name in ("spectral", "growth"):
        monkeypatch.setattr(routes, f"{name}_forecast", lambda *_: Forecast("flow", 100.0, 1.0))
    monkeypatch.setattr(baseline, "default_samples", lambda theory: 0)  # the shortest ladder
    job = job_for(HARD)
    result = default.automatic_free_energy(job)
    assert result.method == "hmc" and job.latest_flow is None
    assert abs(result.log_z.pull(p4.exact_log_z(HARD))) < 5


def test_a_lattice_too_large_for_the_time_is_scaled_up_and_doubted(tmp_path):
    theory = p4.Phi4((10**6,), 0.2, 0.5)
    result = p4.free_energy(theory, max_seconds=4, seed=0)
    assert not result.reliable and "scaled up from" in result.warnings[0]
    assert abs(result.log_z.pull(p4.exact_log_z(theory))) < 1
    p4.save(result, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4") == result


def test_a_ladder_with_too_many_rungs_is_not_promised(monkeypatch):
    theory, context = p4.Phi4((64, 64), 0.2, 0.1), RunContext(seed=0)
    assert forecast.ladder_forecast(theory, context).error < math.inf
    monkeypatch.setattr(forecast, "MOST_RUNGS", 10)
    assert forecast.ladder_forecast(theory, context).error == math.inf


def test_less_time_forecasts_a_larger_error():
    theory = p4.Phi4((256, 256), 0.27, 0.022)
    errors = [
        growth_forecast(theory, job_for(theory, max_seconds=s).context).error
        for s in (5, 120, None)
    ]
    assert math.inf == errors[0] > errors[1] > errors[2]


def test_auto_gives_the_flow_of_the_default_call():
    alone, used = (
        p4.train_flow(EASY, "auto", seed=0),
        p4.free_energy(EASY, seed=0, n_samples=5000).flow,
    )
    assert torch.equal(alone.theta, used.theta)


def test_one_bar_covers_the_whole_job_and_a_long_one_is_announced(capsys, caplog):
    p4.free_energy(EASY, seed=0, n_samples=5000, progress=True)
    lines = [line for line in capsys.readouterr().err.split("\r") if "%|" in line]
    percents = [int(line.split("%")[0].removeprefix("free energy:")) for line in lines]
    assert percents == sorted(percents) and "expect about" in lines[-1]
    job = job_for(EASY, progress=None)
    with job.under_one_bar("free energy"):
        job.expect(600)
    assert "expects this to take about" in caplog.text


@pytest.mark.parametrize("method", ["bridge", "anneal"])
def test_without_overlap_the_error_spans_the_gap(method):
    theory = p4.Phi4((400,), 0.6, 0.5)
    flow = p4.NiceFlow(theory) if method == "anneal" else p4.MultiscaleFlow(theory)
    result = p4.free_energy(theory, method, flow=flow, n_samples=200, max_seconds=4, seed=0)
    assert not result.reliable and abs(result.log_z.pull(p4.exact_log_z(theory))) < 1.5


def test_a_chain_without_time_to_thermalize_cannot_vouch(monkeypatch):
    monkeypatch.setattr(markov_fields, "GRACE_SECONDS", 0)
    chain = markov_fields.MarkovFields(EASY, RunContext.of(seed=0, max_seconds=1e-9))
    chain.next_fields(1)
    assert "no time to thermalize" in chain.warnings[0]


def test_a_dear_action_with_many_vacua_keeps_its_time(monkeypatch):
    """On a clock that counts the fields which the action is given, so that no machine matters."""
    seconds = [0.0]

    def action(phi):
        seconds[0] += 2e-5 * len(phi)
        square = phi.square().sum(-1)
        return (square + (square - 2) ** 2 - 1.5 * (phi * phi.roll(1, 1)).sum(-1)).sum(1)

    theory = p4.CustomAction(action, (8,), True, n_components=2)
    monkeypatch.setattr(CLOCK, "now", lambda: seconds[0])
    p4.free_energy(theory, max_seconds=10, seed=0)
    assert seconds[0] < 1.2 * 10


def test_of_routes_that_reach_a_target_the_quickest_wins():
    context = job_for(HARD, target_error=1e-3).context
    good, poor = (flow_forecast("spectral", HARD, var_c, 1, context) for var_c in (0.3, 30))
    assert good.error == poor.error == 1e-3 and good.seconds < poor.seconds


def test_an_own_action_too_large_for_the_time_gets_a_rough_and_doubted_answer(tmp_path):
    ring = p4.Phi4((200_000,), 0.3, 0.2)
    own = p4.CustomAction(ring.action, ring.shape, z2_symmetric=True)
    result, exact = p4.free_energy(own, max_seconds=1, seed=0), p4.free_energy(ring, "exact")
    observed = p4.free_energy(own, max_seconds=1, seed=0, observables="susceptibility")
    assert math.isnan(observed.observables["susceptibility"].value)
    assert not result.reliable and "best Gaussian" in result.warnings[0]
    assert abs(result.log_z.pull(exact.log_z)) < 5
    assert abs(result.mean_action.pull(exact.mean_action)) < 5
    p4.save(result, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4", own) == result


def test_auto_without_time_for_pilots_gives_a_small_lattice_s_flow():
    theory = p4.Phi4((256, 256), 0.2, 0.022)
    flow = p4.train_flow(theory, "auto", seed=0, max_seconds=3)
    assert flow.theory == theory and flow.architecture == "spectral" and len(flow.history)


def test_the_seams_of_odd_extents_do_not_make_the_plan_endless():
    plain, odd = (p4.Phi4((n,) * 4, 0.14, 1) for n in (8, 7))
    seconds = [seconds_for(plan_growth(theory, None)[0]) for theory in (plain, odd)]
    assert seam_seconds(odd) > 0 == seam_seconds(plain) and seconds[1] < 5 * seconds[0]
