"""Flows from other libraries, and samples from other programs."""

import math

import h5py
import normflows
import numpy as np
import pytest
import torch
import zuko
from torch.distributions import MultivariateNormal, Normal

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.support.seeds import child_seed, numpy_generator

THEORY = p4.Phi4((2, 2), 0.1, 0.1)
EXACT = p4.exact_log_z(THEORY)
QUICK = {"n_samples": 10_000}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(child_seed(0))
        yield


@pytest.fixture(autouse=True)
def a_brief_second_opinion(monkeypatch):
    monkeypatch.setattr("phi4nb.estimators.sizes.DEFAULT_RANGE", (40_000, 40_000))


class InNumPy:
    log_norm = math.log(2 * math.pi) / 2

    def sample(self, n, seed):
        return numpy_generator(seed).normal(size=(n, 2, 2))

    def log_prob(self, phi):
        return -(np.asarray(phi) ** 2 / 2 + self.log_norm).sum((1, 2))


class OnlyTheTwoMethods(p4.Flow):
    def __init__(self):
        super().__init__(THEORY)
        self.log_width = torch.nn.Parameter(torch.tensor(0.3))

    def sample(self, n_samples, seed=None):
        phi = Normal(torch.zeros(2, 2), self.log_width.exp()).sample((n_samples,))
        return phi, self.log_prob(phi)

    def log_prob(self, phi):
        return Normal(0, self.log_width.exp()).log_prob(phi).sum((1, 2))


def from_normflows():
    network = normflows.nets.MLP([2, 8, 4], init_zeros=True)
    layers = [normflows.flows.AffineCouplingBlock(network), normflows.flows.Permute(4, "swap")]
    return normflows.NormalizingFlow(normflows.distributions.DiagGaussian(4), layers)


FIXED = {
    "by site": lambda: Normal(torch.zeros(2, 2), 1),
    "flat, float64": lambda: MultivariateNormal(torch.zeros(4).double(), torch.eye(4).double()),
    "NumPy": InNumPy,
}
TRAINABLE = {
    "zuko": lambda: zuko.flows.NICE(4, transforms=2, hidden_features=[8]),
    "normflows": from_normflows,
    "subclass": OnlyTheTwoMethods,
}


@pytest.mark.parametrize("name", [*FIXED, *TRAINABLE])
def test_any_sampler_with_a_density_gets_the_whole_verdict(name, tmp_path):
    flow, state = (FIXED | TRAINABLE)[name](), torch.get_rng_state()
    if name in TRAINABLE:
        before = torch.nn.utils.parameters_to_vector(flow.parameters()).clone()
        history = p4.train_flow(THEORY, flow, seed=0, steps=60, learning_rate=0.01).history
        assert np.mean(history.beta_free_energy[-20:]) < np.mean(history.beta_free_energy[:5])
        assert not before.equal(torch.nn.utils.parameters_to_vector(flow.parameters()))
    result = sound(lambda seed: p4.free_energy(THEORY, "bridge", flow=flow, seed=seed, **QUICK))
    assert_agree(result.log_z, EXACT)
    assert "normalisation was checked" in result.steps[-1] and "Your flow has" in result.steps[-2]
    chain = sound(lambda seed: p4.flow_metropolis(THEORY, flow, 500, seed=seed))
    assert_agree(chain.estimate("action"), result.mean_action)
    assert torch.get_rng_state().equal(state)
    p4.save(result, tmp_path / "result.phi4")
    loaded = p4.load(tmp_path / "result.phi4")
    assert loaded == result and loaded.flow is None


class Unnormalised(InNumPy):
    log_norm = 0.9


class TooCold(InNumPy):
    def sample(self, n, seed):
        return 0.8 * super().sample(n, seed)


class Repeating(InNumPy):
    def sample(self, n):
        return super().sample(n, seed=0)


@pytest.mark.parametrize("kind", [Unnormalised, TooCold, Repeating])
def test_a_faulty_flow_is_doubted(kind):
    with pytest.warns(p4.ReliabilityWarning, match="normalised|repeats"):
        assert not p4.free_energy(THEORY, "flow", flow=kind(), seed=0, **QUICK).reliable
    if kind is not Unnormalised:  # a chain needs only ratios
        with pytest.warns(p4.ReliabilityWarning, match="do not follow|repeats"):
            p4.flow_metropolis(THEORY, kind(), 100, seed=0)


def test_the_checks_compare_it_with_ours():
    theory = p4.CustomAction(THEORY.action, (2, 2), z2_symmetric=True)  # which needs no ladders
    report = p4.run_checks(theory, Unnormalised(), n_samples=2**15, seed=0)
    assert not report["Normalisation"].passed and "ESS" in report["Normalisation"].reason


def test_what_is_no_flow_is_refused():
    with pytest.raises(TypeError, match="sample and log_prob"):
        p4.free_energy(THEORY, flow=torch.nn.Linear(4, 4))
    with pytest.raises(ValueError, match=r"shape \(257, 5\)"):
        p4.free_energy(THEORY, flow=Normal(torch.zeros(5), 1))
    with pytest.raises(ValueError, match="no parameters"):
        p4.train_flow(THEORY, InNumPy())


@pytest.fixture(scope="module")
def drawn():
    fields = InNumPy().sample(20_000, seed=0)
    return fields, InNumPy().log_prob(fields)


@pytest.mark.parametrize("form", ["tensors", "npy and text", "HDF5"])
def test_samples_as_arrays_and_files(drawn, form, tmp_path):
    fields, log_q = drawn
    if form == "tensors":
        given = torch.tensor(fields).flatten(1).float(), torch.tensor(log_q, requires_grad=True)
    elif form == "HDF5":
        with h5py.File(tmp_path / "both.h5", "w") as file:
            file["run/phi"], file["run/logq"] = fields, log_q[:, None]
        given = [tmp_path / "both.h5"] * 2
    else:
        np.save(tmp_path / "fields.npy", fields)
        np.savetxt(tmp_path / "log_q.txt", log_q)
        given = tmp_path / "fields.npy", str(tmp_path / "log_q.txt")
    result = sound(lambda seed: p4.from_samples(THEORY, *given, seed, observables="susceptibility"))
    assert_agree(result.log_z, EXACT)
    assert result.n_samples == 20_000 and result.observables["susceptibility"].reliable


def test_faulty_samples_are_doubted(drawn):
    fields, log_q = drawn
    positive, in_order = fields.sum((1, 2)) > 0, np.argsort(log_q)
    cases = [
        ("normalised", fields, log_q + 0.1),
        ("miss a part", fields[positive], log_q[positive] + math.log(2)),
        ("not independent", np.tile(fields, (2, 1, 1)), np.tile(log_q, 2)),
        ("not independent", fields[in_order], log_q[in_order]),
    ]
    for cause, *given in cases:
        with pytest.warns(p4.ReliabilityWarning, match=cause):
            assert not p4.from_samples(THEORY, *given, seed=0).reliable


def test_bad_samples_are_refused(drawn):
    fields, log_q = drawn
    with_a_hole = np.where(np.arange(len(log_q)) == 7, np.nan, 1)
    for cause, *given in [
        ("fields has shape", fields[1:], log_q),
        ("one number for each field", log_q, fields),
        ("field 7", fields, log_q * with_a_hole),
        ("field 7", fields * with_a_hole[:, None, None], log_q),
        ("needs 200 samples", fields[:9], log_q[:9]),
    ]:
        with pytest.raises(ValueError, match=cause):
            p4.from_samples(THEORY, *given)
