"""`free_energy` and `train_flow(theory, "auto")` go on from a checkpoint."""

import pytest

import phi4nb as p4

THEORY = p4.Phi4((6, 4), 0.2, 0.1)


class Crash(Exception):
    pass


@pytest.fixture(autouse=True)
def write_at_every_chance(monkeypatch):
    monkeypatch.setattr("phi4nb.support.archive.CheckpointFile.due", True)


@pytest.mark.parametrize("method", [None, "bridge"])
def test_a_crashed_call_goes_on_and_ends_where_an_unbroken_one_does(method, tmp_path):
    def crash(stage, fraction):
        if stage == "sampling" and fraction > 0.5:
            raise Crash

    def call(**options):
        return p4.free_energy(
            THEORY, method, n_samples=150_000, observables="susceptibility", **options
        )

    path, heard = tmp_path / "run.phi4", []
    with pytest.raises(Crash):
        call(seed=3, checkpoint=path, progress=crash)
    resumed = call(checkpoint=path, progress=lambda *report: heard.append(report))
    assert heard[0][0] != "training"
    assert next(fraction for stage, fraction in heard if stage == "sampling") > 0.5
    for other in (call(seed=3), call(seed=3, checkpoint=path)):
        assert (resumed.log_z.value, resumed.log_z.error) == (other.log_z.value, other.log_z.error)
        assert resumed.trace == other.trace and resumed.seed == 3


def test_sums_of_another_flow_are_not_taken_over(tmp_path):
    def call(steps, **options):
        flow = p4.train_flow(THEORY, seed=0, steps=steps)
        return p4.free_energy(
            THEORY, "flow", flow=flow, n_samples=5000, seed=0, **options
        ).log_z.value

    path = tmp_path / "run.phi4"
    assert call(2, checkpoint=path) != call(5, checkpoint=path) == call(5)


def test_a_file_of_something_else_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.phi4"
    flow = p4.train_flow(THEORY, "auto", seed=0, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another run"):
        p4.free_energy(p4.Phi4((6, 4), 0.21, 0.1), checkpoint=path)
    with pytest.raises(ValueError, match="checkpoint="):
        p4.load(path)
    with pytest.raises(ValueError, match="does not apply to method 'hmc'"):
        p4.free_energy(THEORY, "hmc", checkpoint=path)
    assert path.read_bytes() == before
    again = p4.free_energy(THEORY, n_samples=5000, checkpoint=path).flow
    assert again.history.seconds == flow.history.seconds  # so it was not trained again


def test_the_flows_of_several_vacua_are_kept(tmp_path):
    theory = p4.CustomAction(lambda phi: (0.1 * (phi**2 - 9) ** 2 + 0.1 * phi).sum(), (1,))
    heard, options = [], {"seed": 0, "checkpoint": tmp_path / "run.phi4"}
    first = p4.train_flow(theory, "auto", **options)
    again = p4.train_flow(theory, "auto", progress=lambda stage, _: heard.append(stage), **options)
    phi, _ = first.sample(10, seed=0)
    assert "training" not in heard and again.log_prob(phi).equal(first.log_prob(phi))
