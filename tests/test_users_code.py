"""Users' code is honoured or refused, also when it changes or works in place."""

import csv
import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.flows.base import normal_log_prob
from phi4nb.flows.normalisation import audit
from rings import Ring

FREE = p4.Phi4((6,), 0.25, 0)


class Sextic(p4.Phi4):
    def action(self, phi):
        return super().action(phi) + 0.05 * (phi**6).sum(self.axes)


class WithItsForce(Sextic):
    def force(self, phi):
        return p4.Phi4.force(self, phi) - 0.3 * phi**5


class DoubledBonds(p4.Phi4):
    def hopping(self, phi):
        return 2 * super().hopping(phi)


@dataclasses.dataclass(frozen=True)
class Cubic(p4.Phi4):
    g: float = 0.1

    def action(self, phi):
        return super().action(phi) + self.g * (phi**3).sum(self.axes)


def test_a_subclass_gets_its_own_free_energy_and_is_saved_as_itself(tmp_path):
    log_z, mean_action = Ring(lambda x: 0.2 * x**2 + 0.1 * x**4 + 0.05 * x**6, 8, 0.3, 4).exact()
    theory = Sextic((8,), 0.3, 0.1)
    result = sound(lambda seed: p4.free_energy(theory, n_samples=10_000, seed=seed))
    assert_agree(result.log_z, log_z)
    assert_agree(result.mean_action, mean_action)
    chain = p4.hmc(WithItsForce((8,), 0.3, 0.1), 100, 128, seed=0, n_thermalization=60)
    assert_agree(chain.estimate("action"), mean_action)

    p4.save(result, path := tmp_path / "result.phi4")
    assert p4.load(path, theory) == result and result.theory is theory
    for other in (None, p4.Phi4((8,), 0.3, 0.1)):
        with pytest.raises(ValueError, match="Sextic"):
            p4.load(path, other)


def test_a_subclass_may_change_the_hopping_term_or_the_symmetry():
    doubled, plain = DoubledBonds((4,), 0.1, 0.5), p4.Phi4((4,), 0.2, 0.5)
    phi = torch.linspace(-1, 2, 4, dtype=torch.float64)
    assert torch.allclose(doubled.force(phi), plain.force(phi)) and doubled.z2_symmetric
    assert doubled.path.log_z_at_zero != plain.path.log_z_at_zero  # it climbs from a Gaussian
    one, other = Cubic((4,), 0.1, 0.5), Cubic((4,), 0.1, 0.5, g=0.2)
    assert not one.z2_symmetric and other != one == pickle.loads(pickle.dumps(one))


def test_a_class_that_is_patched_later_is_honoured_too():
    def patched():
        kind = type("Patched", (p4.Phi4,), {})
        theory = kind((4,), 0.1, 0)
        kind.action = lambda self, phi: ((phi - 0.5) ** 2).sum(-1)
        return theory

    chain = p4.hmc(theory := patched(), 50, seed=0, n_thermalization=50)
    assert_agree(chain.estimate("magnetization"), 0.5)
    type(theory).action = lambda self, phi: ((phi + 1) ** 2).sum(-1)
    assert_agree(p4.hmc(theory, 50, seed=0, n_thermalization=50).estimate("magnetization"), -1)
    for call in (p4.exact_log_z, p4.interface_free_energy, lambda each: p4.scan(each, [0.1])):
        with pytest.raises((TypeError, ValueError), match="Patched"):
            call(patched())


def test_a_subclass_of_a_custom_action_is_tested_with_its_own_terms():
    class Tilted(p4.CustomAction):
        def action(self, phi):
            return super().action(phi) - phi.sum(-1)

    zero = torch.zeros(6, dtype=torch.float64)
    assert torch.allclose(Tilted(FREE.action, FREE.shape).force(zero), zero + 1)
    with pytest.raises(ValueError, match="z2_symmetric is True, but"):
        p4.hmc(Tilted(FREE.action, FREE.shape, z2_symmetric=True))


@pytest.mark.parametrize(
    "call",
    [
        p4.exact_log_z,
        p4.interface_free_energy,
        p4.BareForm.from_phi4,
        lambda theory: p4.free_energy(theory, "exact"),
        lambda theory: p4.free_energy(theory, observables="specific_heat"),
        lambda theory: p4.scan(theory, [0.1]),
        lambda theory: p4.equation_of_state(theory, [2]),
    ],
)
def test_what_needs_the_plain_action_refuses_a_subclass(call):
    with pytest.raises((TypeError, ValueError), match="Sextic"):
        call(Sextic((4, 2), 0.2, 0.1))


class Linear(p4.Flow):
    """With an ordinary float32 layer, and a `pull` that works in place."""

    def __init__(self, theory):
        super().__init__(theory)
        self.layer = torch.nn.Linear(6, 6, bias=False)
        self.layer.weight.data = 0.8 * torch.eye(6)

    def mistake(self, noise):
        return 0

    def push(self, noise):
        log_q = normal_log_prob(noise) - self.layer.weight.logdet() + self.mistake(noise)
        return self.layer(noise), log_q

    def pull(self, x):
        x.copy_(x.clone() @ self.layer.weight.inverse().T)
        return x, self.push(x)[1]


class WithoutTwoPi(Linear):
    def mistake(self, noise):
        return 3 * math.log(2 * math.pi)


class WrongJacobian(Linear):
    def mistake(self, noise):
        return 0.01 * noise[:, 0].cos()


class WrongPull(Linear):
    def pull(self, x):
        noise, log_q = super().pull(x)
        return noise, log_q + 0.01


class Folded(Linear):
    """Not one to one, so no Jacobian can tell. Its density is the same for both signs."""

    def push(self, noise):
        x, log_q = super().push(noise)
        return x * noise[:, :1].abs().mul(1e4).sin().sign(), log_q


class FoldedAndWrong(Folded):
    def mistake(self, noise):
        return -math.log(2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["flow", "bridge"])
def test_a_flow_with_ordinary_layers(method, dtype):
    options = {"flow": Linear(FREE), "n_samples": 10_000, "dtype": dtype}
    result = sound(lambda seed: p4.free_energy(FREE, method, **options, seed=seed))
    assert_agree(result.log_z, p4.exact_log_z(FREE))


def test_such_a_flow_trains_and_proposes():
    flow = p4.train_flow(FREE, Linear(FREE), seed=0, steps=5)
    assert_agree(p4.flow_metropolis(FREE, flow, 500, seed=0).estimate("action"), 3)
    assert flow.layer.weight.dtype == torch.float32 and len(flow.history) == 5


@pytest.mark.parametrize("build", [WithoutTwoPi, WrongJacobian, WrongPull])
def test_a_wrong_density_is_named_wherever_it_is_used(build):
    options = {"flow": build(FREE), "n_samples": 2000, "seed": 0}
    judged = [
        p4.free_energy(FREE, "flow", cross_check=False, **options),
        p4.free_energy(FREE, "bridge", **options),
        p4.flow_metropolis(FREE, options["flow"], 50, seed=0),
    ]
    assert all(not each.reliable and "not normalised" in each.warnings[0] for each in judged)
    assert "not normalised" in p4.checks.mode_dropping(FREE, **options).reason


def test_the_default_does_without_a_wrong_flow():
    result = p4.free_energy(FREE, flow=WithoutTwoPi(FREE), n_samples=5000, seed=0)
    assert "not normalised" in result.steps[0]
    assert_agree(result.log_z, p4.exact_log_z(FREE))


def test_a_flow_that_is_not_one_to_one_is_checked_by_another_route():
    def estimate(build, seed):
        return p4.free_energy(FREE, "bridge", flow=build(FREE), n_samples=5000, seed=seed)

    assert not audit(Folded(FREE)).is_settled
    assert_agree(sound(lambda seed: estimate(Folded, seed)).log_z, p4.exact_log_z(FREE))
    assert "normalised" in " ".join(estimate(FoldedAndWrong, 0).warnings)


@pytest.mark.parametrize("base", [p4.SpectralFlow, p4.MultiscaleFlow, p4.NiceFlow])
def test_a_users_subclass_of_our_flows_passes_the_audit(base):
    assert not audit(
        type("Mine", (base,), {"__module__": __name__})(p4.Phi4((4, 4), 0.2, 1))
    ).faults


@pytest.fixture
def knobs():
    return {"m": 1.0, "h": 0.0, "far": 0.0}


@pytest.fixture
def tunable(knobs):
    def action(phi):
        in_a_window = ((phi.sum(-1) - 1.1).abs() < 0.1) * knobs["far"]  # which no probe field meets
        return (knobs["m"] * phi**2 - knobs["h"] * phi).sum(-1) + in_a_window

    return p4.CustomAction(action, (4,), z2_symmetric=True)


@pytest.mark.parametrize(("knob", "value"), [("m", 1.001), ("far", 1.0)])
def test_a_chain_does_not_go_on_with_a_changed_action(tunable, knobs, knob, value):
    chain = p4.hmc(tunable, 5, 1000, seed=0, n_thermalization=20)
    before, knobs[knob] = knobs[knob], value
    with pytest.raises(ValueError, match="has changed"):
        chain.extend(5)
    knobs[knob] = before
    assert chain.extend(5).n_steps == 10


@pytest.mark.parametrize("call", [p4.hmc, p4.free_energy, p4.train_flow, p4.effective_potential])
def test_a_lost_symmetry_is_refused(tunable, knobs, call):
    knobs["h"] = 0.3
    with pytest.raises(ValueError, match="z2_symmetric"):
        call(tunable)


def test_a_file_belongs_to_the_action_that_was_run(tunable, knobs, tmp_path):
    flow = p4.train_flow(tunable, seed=0, steps=1)
    chain = p4.hmc(tunable, 5, seed=0, n_thermalization=5)
    options = {"flow": flow, "n_samples": 500, "cross_check": False, "seed": 0}
    result, path = p4.free_energy(tunable, "flow", **options), tmp_path / "item.phi4"
    for item in (flow, chain, result):
        knobs["m"] = 1.2
        p4.save(item, path)
        with pytest.raises(ValueError, match="another action"):
            p4.load(path, tunable)
        knobs["m"] = 1.0
        assert type(p4.load(path, tunable)) is type(item)

    knobs["m"] = 1.2
    with pytest.warns(RuntimeWarning, match="without its flow"):
        p4.save(later := p4.free_energy(tunable, "flow", **options), path)
    assert p4.load(path, tunable) == later


def test_a_change_during_a_run_or_after_an_ensemble_is_noticed(tunable, knobs):
    chain = p4.hmc(tunable, 50, 64, seed=0, n_thermalization=40, keep_fields=True)
    ensemble = p4.Ensemble(tunable, chain)
    options = {"flow": p4.SpectralFlow(tunable), "n_samples": 500, "configurations": ensemble}
    during = p4.free_energy(tunable, "flow", progress=lambda *_: knobs.update(m=1.5), **options)
    assert "changed during the run" in during.warnings[-1]
    assert "do not belong" in " ".join(p4.free_energy(tunable, "bridge", **options).warnings)


def test_a_checkpoint_never_hands_back_another_observable(tmp_path):
    theory = p4.Phi4((8,), 0.2, 0)
    options = {"flow": p4.SpectralFlow(theory), "checkpoint": tmp_path / "run.phi4", "seed": 0}
    for cut in (0.7, 0.9):
        tail = {"tail": lambda phi, cut=cut: phi.mean(1).abs() > cut}
        result = p4.free_energy(theory, "flow", observables=tail, n_samples=20_000, **options)
        assert_agree(result.observables["tail"], 2 * stats.norm.sf(cut * math.sqrt(8 * 1.2)))


def centred_square(phi):
    phi -= phi.mean(1, keepdim=True)
    return (phi**2).mean(1)


def test_code_that_works_in_place_spoils_nothing():
    chain = p4.hmc(FREE, 200, seed=0, keep_fields=True)
    fields, records = chain.fields.copy(), chain.records.copy()
    ensemble = p4.Ensemble(FREE, chain.fields[0])
    for source in (chain, ensemble):
        source.estimate(centred_square), source.history(centred_square)
    chain.history("phi")[:] = 0
    assert np.array_equal(chain.fields, fields) and np.array_equal(chain.records, records)

    both = {"first": centred_square, "then": lambda phi: phi.mean(1) ** 2}
    options = {"flow": p4.SpectralFlow(FREE), "n_samples": 5000, "observables": both}
    assert_agree(p4.free_energy(FREE, "bridge", **options, seed=0).observables["then"], 1 / 6)
    squaring, phi = p4.CustomAction(lambda phi: phi.pow_(2).sum(1), (6,)), torch.full((1, 6), 2.0)
    assert squaring.action(phi) == 24 and (squaring.force(phi) == -4).all() and (phi == 2).all()


def test_a_function_that_reuses_its_buffer():
    chain, buffer = p4.hmc(FREE, 20, 4, seed=0, keep_fields=True), torch.empty(20).double()
    history = chain.history(lambda phi: torch.mean(phi, 1, out=buffer))
    assert np.allclose(history, chain.history("magnetization"))


def test_an_observable_never_replaces_a_column(small, small_flow, tmp_path):
    names = ["kappa", "log_z", "log_z_error", "reliable", "h", "x", "x_error", "entropy"]
    own = {name: lambda phi, n=n: n + phi.mean((1, 2)) for n, name in enumerate(names)}
    options = {"flow": small_flow, "n_samples": 2000, "observables": own, "seed": 0}
    result = p4.free_energy(small, "flow", **options)
    p4.export(result, path := tmp_path / "result.csv")
    (row,) = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    assert float(row["kappa"]) == 0.2 and row["h"] == "0.0" and row["reliable"] in ("True", "False")
    assert float(row["log_z_error"]) == result.log_z.error
    assert all(str(each.value) in row.values() for each in result.observables.values())
    assert result.jackknife["entropy"].value == pytest.approx(result.entropy.value)
    with pytest.raises(ValueError, match="two different functions"):
        p4.free_energy(small, observables=[{"x": own["x"]}, {"x": own["h"]}])


def test_an_observable_never_replaces_a_built_in_one(tmp_path):
    def square(phi):
        return 8 * phi.mean((1, 2)) ** 2

    own = ["two_point_susceptibility", {"susceptibility": square, "correlator": square}]
    curve = p4.scan(
        p4.Phi4((2, 4), 0.3, 0.5), [0.1, 0.3], n_samples=20_000, observables=own, seed=0
    )
    found = curve[1].observables
    assert_agree(found["susceptibility"], found["two_point_susceptibility"])
    assert found["built_in_susceptibility"] < found["susceptibility"] / 2
    drawn = curve.plot()[1].lines[0].get_ydata()
    assert np.array_equal(drawn, curve["built_in_susceptibility"].value)

    p4.save(curve, tmp_path / "scan.phi4")
    between = p4.load(tmp_path / "scan.phi4").at(0.2999).observables
    assert not {"susceptibility", "correlator"} & set(between)
    assert_agree(between["built_in_susceptibility"], found["built_in_susceptibility"].value)
