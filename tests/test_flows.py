import math

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import MOST_PULL, assert_agree
from phi4nb.support.seeds import torch_generator

BUILDERS = {
    "spectral": p4.SpectralFlow,
    "spectral, all sites": lambda theory: p4.SpectralFlow(theory, odd_sites_exact=False),
    "multiscale": p4.MultiscaleFlow,
    "nice": lambda theory: p4.NiceFlow(theory, width=8),
}
every_flow = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def scrambled(flow):
    generator = torch_generator(1)
    for parameter in flow.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
    return flow.double()


@every_flow
@pytest.mark.parametrize(
    "shape", [(1,), (2,), (5,), (4, 2), (3, 2), (2, 1, 3), (2, 2, 2, 2)], ids=str
)
def test_inverse_jacobian_and_symmetry(build, shape):
    flow = scrambled(build(p4.Phi4(shape, -0.1 if len(shape) == 3 else 0.1, 0.5)))
    noise = torch.randn(3, *shape, generator=torch_generator(0), dtype=torch.float64)
    phi, log_q = flow(noise)
    back, log_q_back = flow.inverse(phi)
    assert torch.allclose(back, noise, atol=1e-6) and torch.allclose(log_q_back, log_q)
    assert torch.allclose(flow(-noise)[0], -phi, atol=1e-7)
    assert torch.allclose(flow.log_prob(-phi), log_q, atol=1e-8)

    size = math.prod(shape)
    jacobian = torch.autograd.functional.jacobian(lambda z: flow(z)[0], noise[0]).view(size, size)
    log_normal = -(noise[0].square().sum() + size * math.log(2 * math.pi)) / 2
    assert torch.isclose(log_q[0], log_normal - jacobian.slogdet()[1], atol=1e-5)


@every_flow
def test_density_is_normalised_and_is_that_of_the_samples(build):
    flow = scrambled(build(p4.Phi4((2,), 0.3, 0.5)))
    grid = torch.linspace(-5, 5, 500, dtype=torch.float64)
    points = torch.cartesian_prod(grid, grid)
    mass = flow.log_prob(points).detach().exp() * (grid[1] - grid[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    products = flow.sample(50_000, seed=0)[0].prod(1)
    sampled = p4.Estimate(products.mean(), products.std() / math.sqrt(len(products)))
    assert_agree(sampled, float(mass @ points.prod(1)))


@pytest.mark.parametrize("shape", [(40, 32), (27, 21)])
def test_large_lattices_go_through_the_fft(shape):
    flow = scrambled(p4.SpectralFlow(p4.Phi4(shape, 0.2, 0.1)))
    phi, log_q = flow.sample(4, seed=0)
    assert flow.modes.matrix is None and torch.allclose(flow.log_prob(phi), log_q)


@every_flow
def test_no_device_is_assumed(build):
    theory = p4.Phi4((4, 4), 0.2, 0.5)
    flow = build(theory).to("meta")
    phi, log_q = flow.sample(3, seed=0)
    outputs = [phi, log_q, flow.log_prob(phi), *flow.inverse(phi), *flow(phi), theory.action(phi)]
    outputs += [
        theory.force(phi),
        p4.time_slice_correlator(theory, phi),
        p4.binder_cumulant(theory, phi),
    ]
    assert all(output.is_meta for output in outputs) and log_q.shape == (3,)


@pytest.mark.parametrize("name", ["spectral", "multiscale", "nice"])
def test_a_training_step_assumes_no_device(name):
    from phi4nb.training.run import OPTIMIZERS

    state = {"count": 1}
    for device in ("cpu", "meta"):  # SOAP finds its bases from real numbers
        flow = BUILDERS[name](p4.Phi4((4, 4), 0.2, 0.5)).to(device)
        optimizer = OPTIMIZERS[flow.training_defaults["optimizer"]](flow, flow.smooth)
        noise = flow.draw_noise(8, torch_generator(0))
        c, gradients = (
            optimizer.gradients(noise) if flow.smooth else optimizer.score_gradients(noise, True)
        )
        optimizer.state = state
        optimizer.update(gradients, c, 0.1)
        state["count"] += 10
    assert all(tensor.is_meta for tensor in [c, *gradients, *flow.parameters()])


def test_paper_preset_has_the_papers_sizes_and_schedule():
    flow = p4.train_flow(p4.Phi4((16, 8), 0.3, 0.022), "nice", preset="paper", steps=0)
    widths = [(64, 1000), (1000, 1000), (1000, 1000), (1000, 1000), (1000, 64)]
    assert [[tuple(w.shape) for w in shift.weights] for shift in flow.shifts] == [widths] * 6
    expected = {"batch_size": 8000, "learning_rate": 5e-4, "schedule": "plateau", "patience": 3000}
    assert expected.items() <= flow.settings.items()


@pytest.mark.parametrize(
    "options",
    [
        {"architecture": "nice", "steps": 150},
        {"architecture": "nice", "steps": 150, "path_gradients": True, "schedule": "plateau"},
        {"architecture": "multiscale", "steps": 100},
        {"steps": 40, "path_gradients": False},
        {"steps": 80, "optimizer": "adam", "odd_sites_exact": False, "dtype": "float64"},
    ],
    ids=str,
)
def test_training_lowers_the_variational_free_energy_towards_its_bound(options):
    theory = p4.Phi4((4, 2), 0.2, 0.5)
    history = p4.train_flow(theory, seed=0, **options).history
    start, end = np.mean(history.beta_free_energy[:3]), np.mean(history.beta_free_energy[-20:])
    noise = MOST_PULL * math.sqrt(np.mean(history.var_c[-20:]) / (20 * history.batch_size))
    assert -p4.exact_log_z(theory).value - noise < end < start


@pytest.mark.parametrize("architecture", ["spectral", "multiscale", "nice"])
def test_forward_kl_on_fields_of_the_theory(architecture):
    theory = p4.Phi4((4, 2), 0.3, 0.5)
    fields = p4.hmc(theory, 1000, seed=0, keep_fields=2).fields
    flows = [p4.train_flow(theory, architecture, 0, steps=n, samples=fields) for n in (0, 80)]
    before, after = (flow.log_prob(fields).mean() for flow in flows)
    assert after > before + 0.05


def test_multiscale_flow_starts_from_another_lattice():
    theory = p4.Phi4((16, 2), 0.3, 1.0)
    start = p4.train_flow(theory, "multiscale", 0, steps=150, samples=p4.hmc_batches(theory))
    longer = theory.replace(shape=(64, 2))
    cold, warm = (p4.train_flow(longer, "multiscale", 0, steps=1, start=s) for s in (None, start))
    assert warm.history.var_c[0] < cold.history.var_c[0] / 2


def test_default_flow_at_the_papers_point(paper_flow):
    assert paper_flow.history.stop_reason == "converged"
    assert np.mean(paper_flow.history.ess[-10:]) > 0.97


def test_max_seconds_ends_training(small):
    assert p4.train_flow(small, steps=10**6, max_seconds=0.3).history.stop_reason == "max_seconds"


def test_interrupt_leaves_the_flow_so_far(small):
    def interrupt(stage, fraction):
        if fraction >= 0.05:
            raise KeyboardInterrupt

    flow = p4.train_flow(small, seed=0, steps=100, progress=interrupt)
    assert (len(flow.history), flow.history.stop_reason) == (5, "interrupted")
    assert flow.sample(2)[1].isfinite().all()
    with pytest.raises(KeyboardInterrupt) as caught:
        p4.free_energy(small, seed=0, progress=interrupt)
    assert len(caught.value.flow.history) > 0


def test_non_finite_steps_are_skipped_and_repeated_ones_are_an_error(small):
    flow, bad = p4.SpectralFlow(small), iter([False, True, True, False, False] + [True] * 10)
    action = flow.sites.action
    flow.sites.action = lambda x: action(x) * (math.nan if next(bad) else 1)
    p4.train_flow(small, flow, 0, steps=5)
    assert (len(flow.history), flow.history.skipped_steps) == (3, 2)
    with pytest.raises(RuntimeError, match="non-finite"):
        p4.train_flow(small, flow, 0, steps=50)
    assert flow.theta.isfinite().all()


def test_progress_bar_in_a_terminal(small, capsys):
    p4.train_flow(small, steps=2, progress=True)
    assert "training" in capsys.readouterr().err
