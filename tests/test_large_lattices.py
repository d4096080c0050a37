"""What large lattices need: the estimator without overlap, and chains that are shared out."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.ensembles.markov_fields import MarkovFields
from phi4nb.estimators import routes
from phi4nb.estimators.flow.job import FlowJob, Trial
from phi4nb.estimators.flow.moments import Ends
from phi4nb.mcmc.hmc import mixing_sampler
from phi4nb.mcmc.plan import DELTA_H
from phi4nb.support.context import RunContext
from phi4nb.theory.measurements import Measurements

FREE = p4.Phi4((128, 128), 0.12, 0)
LARGE = p4.Phi4((2100, 2), 0.15, 0)


@pytest.fixture(scope="module")
def far_flow():
    """Exact for another κ, so it errs a little in every wave."""
    return p4.SpectralFlow(FREE.replace(kappa=0.02))


@pytest.fixture(scope="module")
def by_moments(far_flow):
    options = {"flow": far_flow, "n_samples": 2048, "observables": "two_point_susceptibility"}
    return sound(lambda seed: p4.free_energy(FREE, "moments", seed=seed, **options))


def test_moments_give_all_of_the_thermodynamics_without_overlap(by_moments):
    exact, (low, high) = p4.free_energy(FREE, "exact"), by_moments.bounds
    assert low < exact.log_z < high and by_moments.log_z.error < (high - low) / 20 > 1
    for name in ("log_z", "mean_action", "entropy"):
        assert_agree(getattr(by_moments, name), getattr(exact, name))
    assert_agree(by_moments.observables["two_point_susceptibility"], 1 / (2 - 8 * FREE.kappa))
    assert (by_moments.entropy - by_moments.log_z - by_moments.mean_action).error < 1e-9
    assert p4.covariance([by_moments.observables["two_point_susceptibility"], high])[0, 1] != 0


def test_the_bounds_are_saved(by_moments, tmp_path):
    p4.save(by_moments, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4") == by_moments and len(by_moments.bounds) == 2


def test_the_default_turns_to_moments_where_nothing_overlaps(far_flow, monkeypatch):
    for name in ("growth_forecast", "ladder_forecast"):
        monkeypatch.setattr(routes, name, lambda *_: routes.LAST_RESORT)
    result = sound(lambda seed: p4.free_energy(FREE, flow=far_flow, n_samples=2048, seed=seed))
    assert result.method == "moments"
    assert_agree(result.log_z, p4.exact_log_z(FREE))


def test_a_bridge_with_few_fields_in_common_gives_way_to_moments(monkeypatch):
    monkeypatch.setattr(routes, "_moments_beat_the_ladder", lambda search: True)
    pilot = SimpleNamespace(overlap=0.02)  # enough for a bridge with many samples
    sides = SimpleNamespace(source=SimpleNamespace(flow=None))

    def suits_a_bridge(n_samples):
        job = FlowJob(Measurements(FREE), RunContext.of(seed=0, n_samples=n_samples))
        return routes._suits("bridge", routes.Search(job, trials=[Trial(sides, pilot)]))

    assert suits_a_bridge(100_000) and not suits_a_bridge(5000)


def test_a_wide_chain_leaves_its_start_at_the_tuned_step_size():
    """From a cold start Δℋ is positive and grows with the volume, so a chain could stay there."""
    theory = p4.Phi4((128, 128), 0.2705, 0.022)
    tuned, fresh = (mixing_sampler(theory, 4, RunContext(seed=0)) for _ in range(2))
    tuned.thermalize(30)
    fresh.step_size = tuned.step_size
    assert fresh.advance(1)[0][:, DELTA_H].max() < 0


def test_a_flow_without_the_long_waves_is_doubted():
    light = p4.Phi4((16, 16), 0.2499, 0)
    flow = p4.SpectralFlow(light.replace(kappa=0.22))
    result = p4.free_energy(light, "moments", flow=flow, n_samples=8192, seed=0)
    assert not result.reliable
    assert_agree(result.log_z, p4.exact_log_z(light))


@pytest.mark.parametrize("where", [0, 0.3, 1])
def test_a_hidden_step_is_doubted_and_covered(where):
    """m(t) = 10 t, and it jumps by 8 at t = `where`."""
    ends = Ends(*(p4.Estimate(value, 0.1) for value in (0, 10, 18, 10)))
    assert "a phase or a wall" in ends.doubts[0]
    assert_agree(ends.log_z, 5 + 8 * (1 - where), errors=2)


def bridge_on_the_large_lattice(**options):
    flow = p4.SpectralFlow(LARGE.replace(kappa=0.149))
    result = p4.free_energy(LARGE, "bridge", flow=flow, n_samples=500, seed=0, **options)
    return result.log_z.value, result.log_z.error, result.mean_action.value


def test_workers_and_checkpoints_change_no_number_of_the_chains_side(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4nb.support.archive.CheckpointFile.due", True)
    monkeypatch.setattr("phi4nb.estimators.flow.chain_side.MOST_TARGET_ROWS", 256)
    plain, path, heard = bridge_on_the_large_lattice(), tmp_path / "run.phi4", []
    assert_agree(p4.Estimate(*plain[:2]), p4.exact_log_z(LARGE))

    class Watched(ThreadPoolExecutor):
        def submit(self, task):
            heard.append(task.args[0].__name__)
            return super().submit(task)

    with Watched(2) as executor:
        assert bridge_on_the_large_lattice(executor=executor) == plain and "_walk" in heard

    def crash(stage, fraction):
        if stage == "Markov chain" and fraction >= 0.5:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        bridge_on_the_large_lattice(checkpoint=path, progress=crash)
    resumed = bridge_on_the_large_lattice(checkpoint=path, progress=lambda *now: heard.append(now))
    assert resumed == plain
    assert next(now[1] for now in heard if now[0] == "Markov chain") >= 0.5


@pytest.mark.parametrize(
    "potential, var_c, is_used",
    [({2: 1, 4: 1}, 1e-4, True), ({2: 1, 4: 1}, 1, False), ({2: 1, 6: 1}, 1e-4, False)],
)
def test_chains_start_only_from_a_good_flow_that_can_hide_no_phase(potential, var_c, is_used):
    theory = p4.ScalarTheory((4, 4), 0.1, potential)
    chain, flow = MarkovFields(theory, RunContext(seed=0)), p4.SpectralFlow(theory)
    before, flow.history.var_c = chain.sampler.fields.clone(), [var_c]
    chain.start_from(flow)
    assert before.equal(chain.sampler.fields) != is_used
