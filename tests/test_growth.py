"""Flows for large lattices: compiled gradients, translates, and growth from a small lattice."""

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, assert_rows_match, sound
from phi4nb.estimators.flow.checkpoint import with_journal
from phi4nb.flows.multiscale.gradients import SiteGradients
from phi4nb.flows.multiscale.ordering import coarse_to_fine, stage_of_sites
from phi4nb.support.context import RunContext
from phi4nb.support.devices import only_sampling
from phi4nb.support.seeds import numpy_generator, torch_generator
from phi4nb.theory.lattice import Lattice
from phi4nb.training import growth
from phi4nb.training.growth import grow_flow
from phi4nb.training.translates import settled_patterns, shifted_batches

STRIP = p4.Phi4((6, 3), 0.25, 0.1)
TILTED = p4.CustomAction(lambda phi: STRIP.action(phi) - 0.1 * phi.sum((1, 2)), STRIP.shape)


def on_translates(theory, architecture="multiscale", **options):
    options = {"samples": p4.hmc_batches(theory), "steps": 5, "batch_size": 32, "seed": 0} | options
    return p4.train_flow(theory, architecture, optimizer="translates", **options)


GUESSING = {"n_neighbours": 3, "guess_from": 11, "n_stages": 16}


@pytest.mark.parametrize(
    "sizes", [{}, {"n_neighbours": 5, "width": 7, "fineness": 2}, GUESSING], ids=str
)
@pytest.mark.parametrize(
    "theory",
    [p4.Phi4((7,), -0.4, 1), p4.Phi4((12, 10), 0.3, 0.022), p4.Phi4((4, 2, 6), 0.1, 5), TILTED],
    ids=str,
)
def test_the_compiled_gradient_is_that_of_torch(theory, sizes):
    flow = p4.MultiscaleFlow(theory, **sizes)
    for values in (flow.odd, flow.even):
        torch.nn.init.normal_(values, std=0.05, generator=torch_generator(0))
    # The middles of all bins, tails included, since rounding decides the bin at an edge.
    n_bins, shape = flow.density.n_bins, (37, flow.sites.size)
    bins = torch.randint(-n_bins // 2 - 1, n_bins // 2 + 1, shape, generator=torch_generator(1))
    x = (bins + 0.1 + 0.8 * torch.rand(shape, generator=torch_generator(2))) * flow.density.width
    weights = torch.linspace(-1, 2, len(x)).double()
    exact = torch.autograd.grad(flow.log_density(x.double()), list(flow.parameters()), weights)
    for ours, theirs in zip(SiteGradients(flow).on_own_sites(x, weights), exact):
        assert (ours - theirs).abs().max() < 1e-3 * theirs.abs().max()


def test_settled_patterns_stay_and_the_others_learn():
    small, large = (p4.Phi4((n, 2), 0.25, 0.1) for n in (256, 512))
    start = on_translates(small)
    before, after = (on_translates(large, start=start, steps=steps) for steps in (0, 5))
    moved = (before.even != after.even).flatten(1).any(1).numpy()
    settled = settled_patterns(after, start)
    assert settled.any() and not settled.all() and np.array_equal(moved, ~settled)


@pytest.mark.parametrize(
    "theory, options, cause",
    [
        (STRIP, {"architecture": "spectral"}, "needs a multiscale flow"),
        (TILTED, {"samples": torch.zeros(4, 6, 3)}, "for a Phi4"),
        (STRIP, {"path_gradients": True}, "no path_gradients"),
        (STRIP, {"samples": None}, "needs samples"),
    ],
)
def test_translates_say_what_they_need(theory, options, cause):
    with pytest.raises(ValueError, match=cause):
        on_translates(theory, **options)


def test_a_finer_flow_keeps_its_density_in_a_file(tmp_path):
    flow = on_translates(STRIP, p4.MultiscaleFlow(STRIP, fineness=2, split_seams=True, **GUESSING))
    p4.save(flow, tmp_path / "flow.phi4")
    phi, _ = flow.sample(10, seed=0)
    assert torch.equal(p4.load(tmp_path / "flow.phi4").log_prob(phi), flow.log_prob(phi))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(600, 2), (401, 3)], ids=str)
def test_a_grown_flow_gives_the_exact_answer(shape):
    theory = p4.Phi4(shape, 0.3, 0.5)
    flow = grow_flow(theory, RunContext(seed=0), seconds=30)
    result = sound(lambda seed: p4.free_energy(theory, "bridge", flow=flow, seed=seed))
    exact = p4.free_energy(theory, "exact")
    assert_agree(result.log_z, exact.log_z)
    assert_agree(result.mean_action, exact.mean_action)
    assert result.log_z.error < 0.03


@pytest.mark.parametrize(
    "theory",
    [p4.Phi4((7,), -0.4, 1), p4.Phi4((5, 4), 0.25, 0.022), p4.Phi4((4, 2, 4), 0.1, 0.5)],
    ids=str,
)
@pytest.mark.parametrize("sizes", [{"n_neighbours": 5}, GUESSING], ids=str)
def test_the_compiled_path_gradient_is_that_of_torch(theory, sizes):
    flow = p4.MultiscaleFlow(theory, width=7, fineness=16, split_seams=True, **sizes)
    for values in (flow.odd, flow.even):
        torch.nn.init.normal_(values, std=0.01, generator=torch_generator(0))
    x, _ = flow.push(flow.draw_noise(512, torch_generator(1)).double())
    along_path = torch.autograd.grad((flow.sites.action(x) + flow.log_density(x)).mean(), x)
    exact = torch.autograd.grad(x, list(flow.parameters()), along_path)
    for ours, theirs in zip(flow.path_gradient_sweep()(x.detach().float()), exact):
        assert (ours - theirs).norm() < 0.25 * theirs.norm()  # its integrals use a coarse grid


@pytest.mark.parametrize(
    "theory",
    [
        p4.Phi4((6, 4), 0.25, 8),  # with deep valleys, where the path is trusted only in part
        p4.Phi4((5, 4), (-0.3, 0.2), 0.5, h=0.1, antiperiodic=(1,)),
        p4.ScalarTheory((4, 4, 2), 0.1, lambda x: x**2 - 0.8 * torch.cos(2.5 * x), open=(0,)),
    ],
    ids=str,
)
@pytest.mark.parametrize("sizes", [{"n_neighbours": 5}, GUESSING], ids=str)
def test_both_gradient_kernels_match_their_definitions(theory, sizes):
    flow = p4.MultiscaleFlow(theory, width=7, fineness=2, split_seams=True, **sizes)
    for values in (flow.odd, flow.even):
        torch.nn.init.normal_(values, std=0.03, generator=torch_generator(0))
    x = flow.sites.split(flow.sample(64, seed=0)[0])[0]

    def gradients(flow, x):
        counts, weights = np.full(len(flow.hidden), 20), torch.linspace(-1, 2, len(x))
        translates = SiteGradients(flow).on_translates(x, weights, counts, numpy_generator(0))
        return [*flow.path_gradient_sweep()(x), *translates]

    compiled = gradients(flow, x)
    for ours, defined in zip(compiled, gradients(flow.double(), x.double()), strict=True):
        assert (ours - defined).norm() < 0.01 * defined.norm()


def test_path_gradients_bring_back_a_density_from_the_end_of_its_bins():
    theory = p4.Phi4((4, 4), 0.2, 1)
    flow = p4.MultiscaleFlow(theory, n_neighbours=4, width=4, fineness=3)
    flow.odd.data[:, 1, 0] = 3  # a third of the sites then pile up at an end
    options = {"samples": shifted_batches(theory), "batch_size": 32, "learning_rate": 0.05}
    p4.train_flow(theory, flow, 0, path_gradients=True, steps=200, **options)
    phi, _ = flow.sample(200, seed=0)
    assert (phi.abs() > 0.9 * flow.density.reach).float().mean() < 0.01


def test_path_gradients_say_what_they_need():
    with pytest.raises(ValueError, match=r"continuous density.*Phi4"):
        p4.train_flow(TILTED, "multiscale", path_gradients=True, steps=1)


@pytest.mark.parametrize("batch_size", [2, 20])
def test_path_gradients_take_any_batch_size(batch_size):
    flow = p4.train_flow(
        STRIP, "multiscale", 0, path_gradients=True, steps=3, batch_size=batch_size
    )
    assert len(flow.history) == 3 and flow.even.abs().max() > 0


@pytest.mark.parametrize("shape", [(17, 17), (33, 12), (9, 9, 9), (20, 6)], ids=str)
def test_split_seams_never_draw_neighbours_together(shape):
    stage = stage_of_sites(np.argwhere(np.ones(shape)), shape, range(len(shape))).reshape(shape)
    assert all((stage != np.roll(stage, 1, axis)).all() for axis in range(len(shape)))


@pytest.mark.parametrize(
    "theory",
    [
        p4.Phi4((16, 16), 0.24, 0),
        p4.Phi4((16, 8), (-0.3, 0.15), 0, h=0.01, antiperiodic=(1,)),
        p4.Phi4((9, 6, 4), 0.16, 0, open=(0,)),
    ],
    ids=str,
)
def test_the_guess_starts_near_a_free_field_and_its_kernel_matches_torch(theory):
    plain, guessing = (p4.MultiscaleFlow(theory, **sizes) for sizes in ({}, GUESSING))
    with only_sampling():
        noise = guessing.draw_noise(100, torch_generator(0))
        (x, log_q), (exact_x, exact_log_q) = guessing.push(noise), guessing.push(noise.double())
        plain_x, plain_log_q = plain.push(noise)
        assert_rows_match(x, exact_x, 1e-3)
        for ours in (log_q, guessing.log_density(x)):
            assert_rows_match(ours, exact_log_q, 1e-2)
    log_z = p4.exact_log_z(theory).value
    divergence = (guessing.sites.action(x) + log_q).mean() + log_z
    assert 0 < divergence < ((plain.sites.action(plain_x) + plain_log_q).mean() + log_z) / 5


@pytest.mark.parametrize("shape", [(32, 16), (12, 9), (8, 8, 4)], ids=str)
def test_one_search_for_each_period_finds_every_site_s_nearest_neighbours(shape):
    ordering = coarse_to_fine(Lattice(shape), np.ones(shape, dtype=bool), 6, True, n_stages=8)
    points = np.argwhere(np.ones(shape))[ordering.order]
    offsets = (points[:, None] - points + np.array(shape) // 2) % shape - np.array(shape) // 2
    distances = (offsets**2).sum(-1)
    for sites in ordering.stages[7:]:
        found = np.take_along_axis(distances[sites], ordering.neighbours[sites], 1)
        assert np.array_equal(found, np.sort(distances[sites, : sites.start])[:, :6])


@pytest.mark.parametrize("option", [{"n_stages": 5}, {"guess_from": 10**6}], ids=str)
def test_the_options_of_the_order_are_checked(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        p4.MultiscaleFlow(STRIP, **option)


def test_a_checkpoint_with_a_flow_of_other_sizes_is_run_again(tmp_path, monkeypatch):
    def grown():
        context = with_journal(RunContext(0), tmp_path / "run.phi4", STRIP, "auto", any_seed=False)
        return grow_flow(STRIP, context, seconds=0)

    monkeypatch.setattr(growth, "ROUGH", growth.ROUGH._replace(steps=2, least_steps=2))
    with monkeypatch.context() as earlier_release:
        earlier_release.setitem(growth.SIZES, 2, {"n_neighbours": 32, "fineness": 2})
        assert not grown().has_guess
    assert grown().has_guess


def test_powers_of_two_have_no_seams():
    plain, split = (
        p4.MultiscaleFlow(p4.Phi4((32, 8), 0.2, 1), split_seams=choice) for choice in (False, True)
    )
    assert torch.equal(plain.neighbours, split.neighbours)


@pytest.mark.slow
def test_a_start_from_a_smaller_lattice_is_good_at_once_and_is_grown(monkeypatch):
    small, large = (p4.Phi4((n, n), 0.2705, 0.022) for n in (16, 32))
    start = grow_flow(small, RunContext(seed=0), seconds=3)
    untrained, inherited = (
        p4.train_flow(large, "multiscale", 0, steps=1, start=s) for s in (None, start)
    )
    assert inherited.history.var_c[0] < untrained.history.var_c[0] / 10
    plan = growth.plan_growth
    monkeypatch.setattr(
        growth, "plan_growth", lambda theory, _, sites_done: plan(theory, 1, sites_done)
    )
    grown = p4.train_flow(large, start=start, seed=0)
    assert grown.theory == large and grown.settings["path_gradients"]


def test_an_interrupt_on_the_small_lattice_gives_a_flow_for_the_large_one():
    def interrupt(stage, fraction):
        raise KeyboardInterrupt

    theory = p4.Phi4((64, 32), 0.27, 0.022)
    with pytest.raises(KeyboardInterrupt) as caught:
        grow_flow(theory, RunContext(seed=0, progress=interrupt))
    assert caught.value.flow.theory == theory and len(caught.value.flow.history) == 1
    assert p4.train_flow(theory, "auto", 0, progress=interrupt).theory == theory


@pytest.mark.slow
@pytest.mark.parametrize(
    "theory",
    [p4.Phi4((64, 4), 0.3, 0.022), p4.Phi4((17, 17), 0.27, 0.022), p4.Phi4((16, 16), 0.27, 4)],
    ids=str,
)
def test_path_gradients_grow_no_false_peak(theory):
    assert np.median(grow_flow(theory, RunContext(seed=0)).history.var_c[-50:]) < 0.5


@pytest.mark.slow
def test_two_critical_squares_give_the_ising_constant():
    # (θ₂ + θ₃ + θ₄)/2η at τ = i; κ_c is from arXiv:1807.05123. L = 32 lies about 0.001 above it.
    small, large = (
        sound(lambda seed, n=n: p4.free_energy(p4.Phi4((n, n), 0.3403005, 1), seed=seed + n)).log_z
        for n in (32, 64)
    )
    constant = (4 * small - large) / 3
    assert constant.error < 0.003
    assert_agree(constant, p4.Estimate(0.6399119, 0.001))
