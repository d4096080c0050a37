"""Actions as people write them, and the torch settings that they call us under."""

import contextlib
import math

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree
from phi4nb.support.seeds import torch_generator


class Massive(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mass, self.mix = torch.nn.Parameter(torch.tensor(1.0)), torch.nn.Linear(6, 6, False)
        torch.nn.init.eye_(self.mix.weight)

    def forward(self, phi):
        return (self.mass * self.mix(phi) ** 2).sum(-1)


def accumulating(phi):
    total = torch.zeros(len(phi))
    total[:] = ((phi @ MATRIX) * phi).sum(1)
    return total


MATRIX = torch.eye(6)
with torch.inference_mode():
    INFERENCE_ONES = torch.ones(6, dtype=torch.float64)
SUMS_OF_SQUARES = {
    "module": Massive(),
    "column": lambda phi: (phi**2).sum(1)[:, None],
    "float32 matrix": lambda phi: ((phi @ MATRIX) * phi).sum(-1),
    "written in place": accumulating,
    "made in inference mode": lambda phi: (INFERENCE_ONES * phi**2).sum(-1),
    "one field": lambda phi: (phi**2).sum(0),
    "one field and a matrix": lambda phi: phi @ torch.mv(MATRIX, phi),
    "one field, with a branch": lambda phi: phi @ phi if phi[0] > 0 else phi.square().sum(),
}


@pytest.mark.parametrize("function", SUMS_OF_SQUARES.values(), ids=SUMS_OF_SQUARES)
def test_every_way_to_write_an_action(function):
    theory = p4.CustomAction(function, (6,), z2_symmetric=True)
    for n_fields in (1, 6, 7):
        phi = torch.randn(n_fields, 6, generator=torch_generator(0), dtype=torch.float64)
        assert np.allclose(theory.action(phi).numpy(), phi.square().sum(1), rtol=1e-12)
        assert torch.allclose(theory.force(phi.float()), -2 * phi.float())


@pytest.mark.parametrize("shape", [(2,), (3, 2), (2, 3, 4), (2, 3, 4, 5), (6, 6)], ids=str)
def test_a_function_of_one_field_on_any_lattice(shape):
    theory = p4.CustomAction(lambda phi: (phi**2).sum(tuple(range(len(shape)))), shape)
    assert theory.action(torch.ones(shape[0], *shape)).tolist() == [math.prod(shape)] * shape[0]


def test_a_module_gives_its_free_energy_and_is_left_alone():
    module = Massive()
    result = p4.free_energy(p4.CustomAction(module, (6,)), n_samples=5000, max_seconds=3, seed=0)
    assert_agree(result.log_z, 3 * math.log(math.pi))
    assert module.mass.grad is None and module.mass.dtype == torch.float32


def test_captured_tensors_follow_the_field_to_its_device():
    theory = p4.CustomAction(Massive(), (6,))
    phi = torch.empty(3, 6, device="meta")
    assert theory.action(phi).is_meta and theory.force(phi).is_meta


def test_a_changed_parameter_moves_the_vacua():
    place = torch.tensor(1.0)
    theory = p4.CustomAction(lambda phi: ((phi - place) ** 2).sum(-1), (3,))
    assert theory.vacua.fields.mean() == pytest.approx(1, abs=0.01)
    place += 40
    assert theory.vacua.fields.mean() == pytest.approx(41, abs=0.01)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: torch.where(x.abs() < 3, 0.1 * x**2, math.inf).sum(-1), "hard wall"),
        (lambda x: torch.where(x > 0, x, math.inf).sum(-1), "hard wall"),
        (lambda x: (x**2 - (16 - x**2).log()).sum(-1), "hard wall"),
        (lambda x: (x**2 - x**4 / 1e4).sum(-1), "diverges"),
        # So wide that dropout never draws the same mask twice.
        (
            torch.nn.Sequential(torch.nn.Linear(4, 64), torch.nn.Dropout(), torch.nn.Linear(64, 1)),
            "eval",
        ),
        (lambda x: torch.from_numpy(x.detach().numpy() ** 2).sum(-1), "differentiable"),
    ],
)
def test_impossible_actions_are_named(function, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        p4.free_energy(p4.CustomAction(function, (4,)), seed=0)
    assert "learning_rate" not in str(caught.value)


def refusing(phi):
    if phi.abs().max() > 100:
        raise ValueError("out of my range")
    return ((phi - 2) ** 2).sum(-1)


@pytest.mark.parametrize(
    ("function", "size"),
    [(lambda x: (x**2 / 2 - (2 * x).cosh().log()).sum(-1), 2), (refusing, 2)],
    ids=["overflows", "raises"],
)
def test_trouble_far_out_does_not_stop_the_search(function, size):
    vacua = p4.CustomAction(function, (1,)).vacua
    assert vacua.bounded and np.allclose(vacua.fields.abs(), size, atol=0.01)


def test_a_wall_is_no_obstacle_to_hmc():
    theory = p4.CustomAction(lambda x: torch.where(x.abs() < 3, x**2, math.inf).sum(-1), (4,))
    assert_agree(p4.hmc(theory, 200, 64, seed=0, n_thermalization=60).estimate("action"), 1.998)


def test_two_components_have_twice_the_pressure(tmp_path):
    one = p4.Phi4((3, 2), 0.15, 0.0)
    theory = p4.CustomAction(
        lambda phi: one.action(phi[..., 0]) + one.action(phi[..., 1]), one.shape, n_components=2
    )
    assert (theory.shape, theory.n_sites, theory.temperature) == ((3, 2), 6, 0.5)
    flow = p4.train_flow(theory, "multiscale", seed=0, steps=40)
    options = {"flow": flow, "n_samples": 10_000, "seed": 0}
    norm = {"norm": lambda phi: phi.square().sum(-1).mean((1, 2))}
    result, exact = (
        p4.free_energy(theory, "bridge", observables=norm, **options),
        p4.free_energy(one, "exact"),
    )
    assert_agree(result.pressure, 2 * exact.pressure)
    assert_agree(result.internal_energy, 2 * exact.internal_energy)
    assert (
        flow.sample(2, seed=0)[0].shape
        == p4.SpectralFlow(theory).sample(2, 0)[0].shape
        == (2, 3, 2, 2)
    )
    p4.save(result, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4", theory) == result
    with pytest.raises(ValueError, match="one component"):
        p4.free_energy(theory, observables="susceptibility")


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def everything(path):
    theory = p4.Phi4((4, 2), 0.25, 0.05)
    own = p4.CustomAction(lambda phi: (phi @ MATRIX * phi).sum(-1), (6,))
    flow = p4.train_flow(theory, seed=0, steps=3)
    p4.save(flow, path)
    flow = p4.train_flow(theory, p4.load(path), seed=0, steps=1)
    fields, log_q = p4.MultiscaleFlow(theory).sample(50, seed=0)
    return [
        p4.free_energy(theory, "flow", flow=flow, n_samples=2000, seed=0, observables="correlator"),
        p4.free_energy(theory, "anneal", flow=flow, n_samples=8, seed=0),
        p4.free_energy(theory, "hmc", n_samples=2000, seed=0),
        p4.hmc(own, 3, 2, seed=0, n_thermalization=3).records.tolist(),
        p4.flow_metropolis(theory, flow, 3, seed=0).records.tolist(),
        p4.Ensemble(theory, fields).estimate("action").value,
        log_q.tolist(),
        flow.log_prob(fields).tolist(),
    ]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return everything(tmp_path_factory.mktemp("plain") / "flow.phi4")


STATES = {
    "autocast": lambda: torch.autocast("cpu"),
    "inference mode": torch.inference_mode,
    "no_grad": torch.no_grad,
    "default device": lambda: torch.device("meta"),
    "default dtype": lambda: default_dtype(torch.float64),
}


@pytest.mark.full_effort  # as `undisturbed`, which is made before the efforts are cut
@pytest.mark.parametrize("state", STATES.values(), ids=STATES)
def test_the_callers_torch_state_changes_nothing(state, undisturbed, tmp_path):
    with state():
        assert everything(tmp_path / "flow.phi4") == undisturbed
