"""Every public call that takes a device or a flow on one, against exact values."""

import json
from concurrent.futures import ThreadPoolExecutor

import emulated_device
import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, assert_rows_match, sound
from phi4nb.checks import selftest
from phi4nb.cli import main
from phi4nb.estimators.flow.source import WeightSource
from phi4nb.support.context import RunContext
from phi4nb.training import growth
from phi4nb.training.run import TrainingRun, training_settings
from phi4nb.training.translates import shifted_batches

DEVICES = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param(emulated_device.NAME, marks=pytest.mark.emulated),
]

RING = p4.Phi4((12,), 0.3, 0.5)
THEORIES = {
    "plain": p4.Phi4((8, 2), 0.3, 0.1),
    "odd extent": p4.Phi4((7, 2), 0.2, 0.5),
    "field": p4.Phi4((8, 2), 0.3, 0.5, h=0.1),
    "antiperiodic": p4.Phi4((8, 2), 0.3, 0.1, antiperiodic=(0,)),
    "staggered": p4.Phi4((8, 2), -0.3, 0.1),
    "walls": p4.Phi4((8, 2), (0.3, 0.2), 0.5, open=(0,)),
    "powers": p4.ScalarTheory((8, 2), 0.2, {2: 1.2, 4: -0.2, 6: 0.03}),
    "function": p4.ScalarTheory((8, 2), 0.2, lambda x: x**2 - 0.8 * torch.cos(2.5 * x)),
}
every_theory = pytest.mark.parametrize("theory", THEORIES.values(), ids=THEORIES)


@pytest.fixture(params=DEVICES)
def device(request):
    if request.param == emulated_device.NAME:
        emulated_device.install()
    return request.param


@pytest.fixture
def flow(small, device):
    return p4.train_flow(small, seed=0, steps=30, device=device)


def assert_exact(result, theory=None):
    assert_agree(result.log_z, p4.exact_log_z(theory or result.theory))


@pytest.mark.parametrize("method", ["auto", "flow", "bridge", "anneal", "moments", "hmc"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_method(small, method, dtype, device):
    options = {"n_samples": 20_000, "device": device, "dtype": dtype}
    assert_exact(sound(lambda seed: p4.free_energy(small, method, seed=seed, **options)))


@every_theory
def test_every_kind_of_theory(theory, device):
    assert_exact(sound(lambda seed: p4.free_energy(theory, seed=seed, device=device)))


@every_theory
@pytest.mark.parametrize("architecture", ["spectral", "multiscale", "nice"])
def test_a_flow_is_the_same_on_the_cpu(theory, architecture, device):
    flow = p4.train_flow(theory, architecture, seed=0, steps=5, device=device)
    phi, log_q = flow.sample(100, seed=0)
    assert phi.device.type == log_q.device.type == device
    assert_rows_match(flow(flow.inverse(phi)[0])[0].detach(), phi, 0.01)
    assert_rows_match(flow.cpu().log_prob(phi).detach(), log_q.cpu(), 0.01)


@every_theory
def test_chains(theory, device):
    chain = sound(lambda seed: p4.hmc(theory, 400, 64, seed, n_thermalization=100, device=device))
    assert_agree(chain.estimate("action"), p4.free_energy(theory, "exact").mean_action)


@pytest.mark.parametrize("h", [0, 0.2])
def test_vectors(h, device):
    theory = p4.Phi4((6,), 0.6, 0.5, h, n_components=3)
    options = {"n_samples": 20_000, "observables": "correlator", "device": device}
    result = sound(lambda seed: p4.free_energy(theory, seed=seed, **options))
    assert_exact(result)
    phi = result.flow.sample(100, seed=0)[0]
    assert_rows_match(result.flow(result.flow.inverse(phi)[0])[0].detach(), phi, 0.01)
    chain = sound(lambda seed: p4.hmc(theory, 400, 64, seed, n_thermalization=100, device=device))
    assert_agree(chain.estimate("action"), result.mean_action)


def test_an_own_action_may_capture_a_tensor(device):
    weights = torch.ones(12)
    own = p4.CustomAction(lambda phi: RING.action(weights * phi), RING.shape, z2_symmetric=True)
    assert_exact(sound(lambda seed: p4.free_energy(own, seed=seed, device=device)), RING)


def test_an_own_action_with_two_vacua(device):
    tilted = p4.Phi4((6,), 0.9, 1, h=0.05)
    own = p4.CustomAction(tilted.action, tilted.shape)
    assert_exact(sound(lambda seed: p4.free_energy(own, seed=seed, device=device)), tilted)


@pytest.mark.parametrize("method", ["flow", "bridge", "hmc"])
def test_observables_may_capture_a_tensor_or_use_numpy(method, device):
    free, weights = p4.Phi4((6, 4), 0, 0), torch.full((6, 4), 2.0)
    observables = {
        "captured": lambda phi: (weights * phi**2).mean((1, 2)),
        "numpy": lambda phi: 2 * np.mean(phi.numpy() ** 2, (1, 2)),
        "array": lambda phi: 2 * np.mean(np.asarray(phi) ** 2, (1, 2)),
    }
    result = p4.free_energy(
        free, method, observables=observables, n_samples=5000, seed=0, device=device
    )
    for name in observables:
        assert_agree(result.observables[name], 1)


def test_named_observables_and_the_mass(device):
    theory = p4.Phi4((4, 12), 0.2, 0)
    names = ["susceptibility", "binder_cumulant", "specific_heat", "correlator", "propagator"]
    result = p4.free_energy(theory, observables=names, seed=0, device=device)
    assert_agree(result.observables["susceptibility"], (1 - 2 / np.pi) / (2 - 8 * 0.2))  # of |M|
    assert_agree(p4.mass(result), np.arccosh(1 / (2 * 0.2) - 1))


@pytest.mark.parametrize("method", ["flow", "auto", "hmc"])
def test_scans(small, method, device):
    curve = p4.scan(small, [0.1, 0.2], method, n_samples=20_000, seed=0, device=device)
    for result in [*curve, curve.at(0.15)]:
        assert_exact(result)


def test_an_interface(device):
    theory = THEORIES["plain"]
    found = p4.interface_free_energy(theory, seed=0, device=device)
    exact = p4.interface_free_energy(theory, method="exact")
    assert_agree(found.tension, exact.tension)


def test_an_equation_of_state(device):
    theory, options = p4.Phi4((2, 2), 0.2, 0.5), {"n_ts": [2, 4], "vacuum_n_t": 12}
    found = p4.equation_of_state(theory, seed=0, device=device, **options)
    exact = p4.equation_of_state(theory, method="exact", **options)
    for ours, theirs in zip(found.points, exact.points):
        assert_agree(ours, theirs)


def test_training_on_a_chain_of_the_device(device):
    own = p4.CustomAction(RING.action, RING.shape, z2_symmetric=True)
    samples = p4.hmc_batches(own, device)
    flow = p4.train_flow(own, "multiscale", 0, samples=samples, steps=100, device=device)
    assert_exact(p4.free_energy(own, "bridge", flow=flow, n_samples=20_000, seed=0), RING)


def test_growth_moves_to_the_device_when_the_lattice_is_large(device, monkeypatch):
    for name in ("ROUGH", "COARSE_LEVELS", "REFINE"):
        monkeypatch.setattr(growth, name, getattr(growth, name)._replace(steps=2, least_steps=2))
    context = RunContext.of(seed=0, device=device)
    flow = growth.grow_flow(p4.Phi4((64, 64), 0.2705, 0.022), context)
    assert flow.device.type == device and context.what_ran_where == [
        "On cpu in float32: multiscale training on 32×32.",
        f"On {flow.device} in float32: multiscale training on 64×64.",
    ]


def test_the_steps_say_what_ran_where(small, device):
    *_, training, samples, chain = p4.free_energy(small, "bridge", seed=0, device=device).steps
    assert training.startswith("On cpu in float32: spectral training")
    assert samples == f"On {device}:0 in float32: the flow's samples."
    assert chain == "On cpu in float64: the Markov chain."
    ladder = p4.free_energy(small, "hmc", n_samples=20_000, seed=0, device=device)
    assert ladder.steps == ["On cpu in float64: the ladder."]


def test_chains_keep_their_clusters(small, device):
    here, there = (p4.hmc(small, 200, seed=0, cluster=True, device=d) for d in ("cpu", device))
    assert np.array_equal(here.history("action"), there.history("action"))


def test_the_chain_of_a_large_lattice_runs_beside_the_device(device):
    large = p4.Phi4((2100, 2), 0.15, 0)
    flow = p4.SpectralFlow(large.replace(kappa=0.149)).to(device)
    assert_exact(p4.free_energy(large, "bridge", flow=flow, n_samples=500, seed=0))


@pytest.mark.parametrize(
    "options", [{"optimizer": "translates"}, {"path_gradients": True}], ids=str
)
def test_both_gradients_of_growth_train_a_flow(options, device):
    theory = p4.Phi4((8, 2), 0.3, 0.5, antiperiodic=(0,))
    options |= {"samples": shifted_batches(theory), "steps": 80, "learning_rate": 0.02}
    flow = p4.MultiscaleFlow(theory, n_neighbours=4, width=4)
    var_c = p4.train_flow(theory, flow, 0, device=device, **options).history.var_c
    assert np.median(var_c[-10:]) < np.median(var_c[:3]) / 4


def test_a_flow_as_a_proposal(small, flow):
    chain = p4.flow_metropolis(small, flow, 2000, seed=0)
    assert_agree(chain.estimate("action"), p4.free_energy(small, "exact").mean_action)


def test_the_checks_pass(small, flow):
    assert sound(lambda seed: p4.run_checks(small, flow, seed=seed)).passed


def test_fields_of_the_device_as_configurations(small, flow, device):
    fields = torch.as_tensor(p4.hmc(small, 500, seed=0, keep_fields=2).fields)
    fields = fields.flatten(0, 1).to(device)
    assert_exact(p4.free_energy(small, "bridge", flow=flow, configurations=fields, seed=0))


def test_an_executor_changes_no_number(small, flow):
    with ThreadPoolExecutor(2) as pool:
        alone, shared = (
            p4.free_energy(small, "flow", flow=flow, seed=0, executor=e) for e in (None, pool)
        )
    assert alone.log_z.value == pytest.approx(shared.log_z.value, abs=1e-9)


def test_files_open_on_the_cpu(small, flow, device, tmp_path):
    result = p4.free_energy(small, flow=flow, seed=0)
    p4.save(result, tmp_path / "result.npz")
    loaded = p4.load(tmp_path / "result.npz")
    assert loaded.flow.device.type == "cpu" and loaded.log_z.value == result.log_z.value
    p4.save(p4.hmc(small, 20, seed=0, n_thermalization=20, device=device), tmp_path / "chain.npz")
    assert p4.load(tmp_path / "chain.npz").extend(10).n_steps == 30


def test_checkpoints_are_resumed(small, device, tmp_path):
    options = {"seed": 0, "device": device}
    first, again = (p4.free_energy(small, checkpoint=tmp_path / "a.npz", **options) for _ in "12")
    assert first.log_z.value == pytest.approx(again.log_z.value, abs=1e-9)
    for n_steps in (20, 40):
        chain = p4.hmc(
            small, n_steps, n_thermalization=20, checkpoint=tmp_path / "b.npz", **options
        )
    assert chain.n_steps == 40


def flow_on_a_square(side, architecture):
    emulated_device.install()
    theory = p4.Phi4((side, side), 0.2705, 0.022)
    is_spectral = architecture == "spectral"
    flow = p4.SpectralFlow(theory) if is_spectral else p4.MultiscaleFlow(theory, **growth.SIZES[2])
    return flow.to(emulated_device.NAME)


def counts_of_the_second(call):
    call()  # this one uploads the tables
    with emulated_device.counted() as counts:
        call()
    return counts


@pytest.mark.emulated
@pytest.mark.parametrize("side", [32, 64])
@pytest.mark.parametrize("architecture", ["spectral", "multiscale"])
def test_a_batch_comes_back_in_one_transfer(side, architecture):
    flow = flow_on_a_square(side, architecture)
    source, fields = WeightSource.of(flow.theory, flow), flow.sample(4, seed=0)[0].cpu()
    drawing = counts_of_the_second(lambda: source.draw(4, seed=0))
    weighing = counts_of_the_second(lambda: source.weigh(fields, seed=0))
    assert (drawing["uploads"], drawing["downloads"]) == (0, 1)
    assert (weighing["uploads"], weighing["downloads"]) == (1, 1)
    most = 500 if architecture == "spectral" else 85 * len(flow.ordering.stages)
    assert drawing["operations"] < most and weighing["operations"] < 600


@pytest.mark.emulated
@pytest.mark.parametrize("side", [32, 64])
@pytest.mark.parametrize(
    "architecture, options, n_uploads, most_operations",
    [
        ("spectral", {}, 0, 900),
        ("multiscale", {}, 1, 300),
        ("multiscale", {"optimizer": "translates"}, 2, 500),
        ("multiscale", {"path_gradients": True}, 1, 800),
    ],
    ids=str,
)
def test_a_training_step_waits_once(side, architecture, options, n_uploads, most_operations):
    flow = flow_on_a_square(side, architecture)
    flow.settings = training_settings(flow, {"seed": 0, "batch_size": 4, **options})
    run = TrainingRun(flow, None if flow.smooth else shifted_batches(flow.theory))
    run.step(0, 0)
    run.optimizer.state["count"] = 21  # between two renewals of SOAP's bases, which wait too
    counts = counts_of_the_second(lambda: run.step(0, 0))
    assert (counts["uploads"], counts["downloads"]) == (n_uploads, 1)
    assert counts["operations"] < most_operations


def test_the_command(device, capsys):
    line = f"free-energy --shape 8x2 --kappa 0.3 --lam 0.1 --seed 0 --json --device {device}"
    assert main(line.split()) == 0
    log_z = json.loads(capsys.readouterr().out)["log_z"]
    assert_agree(p4.Estimate(log_z["value"], log_z["error"]), p4.exact_log_z(THEORIES["plain"]))


def test_the_selftest_passes(device, capsys, monkeypatch):
    monkeypatch.setattr(selftest, "TIMED_BATCHES", 1)
    assert main(f"selftest --no-timing --seed 0 --device {device}".split()) == 0
    assert capsys.readouterr().out.count("passed") == len(selftest.ROUTES)
    context = RunContext.of(seed=0, device=device)
    speeds = selftest.compare_speeds(context, p4.Phi4((8, 8), 0.2, 0.022), seconds=10)
    assert speeds.header == ["", "cpu", device] and not selftest.has_failed(speeds)
