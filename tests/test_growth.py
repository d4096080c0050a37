"""Flows for large lattices: compiled gradients, translates, and growth from a small lattice."""

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.estimators import default
from phi4nb.flows.multiscale.gradients import SiteGradients
from phi4nb.support.context import RunContext
from phi4nb.support.seeds import torch_generator
from phi4nb.theory.measurements import Measurements
from phi4nb.training.growth import grow_flow
from phi4nb.training.translates import settled_patterns

STRIP = p4.Phi4((6, 3), 0.25, 0.1)
TILTED = p4.CustomAction(lambda phi: STRIP.action(phi) - 0.1 * phi.sum((1, 2)), STRIP.shape)


def on_translates(theory, architecture="multiscale", **options):
    options = {"samples": p4.hmc_batches(theory), "steps": 5, "batch_size": 32, "seed": 0} | options
    return p4.train_flow(theory, architecture, optimizer="translates", **options)


@pytest.mark.parametrize("sizes", [{}, {"n_neighbours": 5, "width": 7, "fineness": 2}], ids=str)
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
        (STRIP, {"dtype": "float64"}, "in float32"),
        (STRIP, {"samples": None}, "needs samples"),
    ],
)
def test_translates_say_what_they_need(theory, options, cause):
    with pytest.raises(ValueError, match=cause):
        on_translates(theory, **options)


def test_a_finer_flow_keeps_its_density_in_a_file(tmp_path):
    flow = on_translates(STRIP, p4.MultiscaleFlow(STRIP, fineness=2))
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


def test_the_default_skips_a_spectral_flow_that_cannot_help(monkeypatch):
    monkeypatch.setattr(
        default, "grow_flow", lambda theory, context, _: grow_flow(theory, context, 1)
    )
    monkeypatch.setattr(
        default, "escalate", lambda job, trial: (job.steps, trial.sides.source.flow)
    )
    job = default.FlowJob(Measurements(p4.Phi4((1100,), 0.5, 2)), RunContext(seed=0))
    steps, flow = default.automatic_free_energy(job)
    assert "By a small lattice" in steps[0] and len(steps) == 2
    assert flow.architecture == "multiscale" and flow.theory == job.theory
