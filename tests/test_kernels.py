"""The compiled kernels against torch, which defines every flow."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import phi4nb as p4
from helpers import CHANCE, assert_agree, assert_rows_match
from phi4nb.estimators.flow.source import ENERGY_ERROR_PER_SITE, WeightSource, rounding_shift
from phi4nb.flows.site_sums import site_sums
from phi4nb.flows.sites import choose_sites
from phi4nb.flows.spectral.hartley import LARGEST_FACTOR
from phi4nb.support.devices import only_sampling
from phi4nb.support.seeds import torch_generator

STRIP = p4.Phi4((6, 3), 0.25, 0.1)
THEORIES = [
    p4.Phi4((1,), 0.1, 0.5),
    p4.Phi4((2, 2), 0.2, 0),
    p4.Phi4((7,), -0.4, 1),
    p4.Phi4((12, 10), 0.3, 0.022),
    p4.Phi4((6, 3), -0.3, 5),
    p4.Phi4((4, 2, 6), -0.15, 0.3),
    p4.Phi4((3, 1, 2, 5), 0.1, 0.1),
    p4.Phi4((40, 32), 0.2, 0.022),  # torch itself changes to an FFT here
]
TILTED = p4.CustomAction(lambda phi: STRIP.action(phi) - 0.1 * phi.sum((1, 2)), STRIP.shape)
BUILDERS = {
    "spectral": p4.SpectralFlow,
    "no rounds": lambda theory: p4.SpectralFlow(theory, n_rounds=0, odd_sites_exact=False),
    "multiscale": p4.MultiscaleFlow,
    "odd sizes": lambda theory: p4.MultiscaleFlow(theory, n_neighbours=5, width=7),
}


def with_random_parameters(flow):
    with torch.no_grad():
        for index, values in enumerate(flow.parameters()):
            values += 0.02 * torch.randn(values.shape, generator=torch_generator(index))
    return flow


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.parametrize("theory", [*THEORIES, TILTED], ids=str)
def test_drawing_and_weighing_match_torch(theory, build):
    flow = with_random_parameters(build(theory))
    with only_sampling():
        noise = flow.draw_noise(45, torch_generator(0))  # two full blocks and a part
        (x, log_q), (exact_x, exact_log_q) = flow.push(noise), flow.push(noise.double())
        density, exact_density = flow.log_density(x), flow.log_density(x.double())
    tolerance = 1e-5 + 2e-6 * flow.sites.size
    assert_rows_match(x, exact_x, 2e-4)
    assert_rows_match(log_q, exact_log_q, 10 * tolerance)
    assert_rows_match(density, exact_density, 3 * tolerance)
    if flow.sites.size > 1:  # a kernel did run
        assert not torch.equal(density, flow.log_density(x))


def test_the_multiscale_kernel_follows_the_tails():
    flow = with_random_parameters(p4.MultiscaleFlow(STRIP))
    x = 0.1 * torch.randn(50, flow.sites.size, generator=torch_generator(0))
    x[:, flow.order[-1]] = flow.density.reach * torch.linspace(-2, 2, 50)
    with only_sampling():
        ours, exact = flow.log_density(x), flow.log_density(x.double())
    assert_rows_match(ours, exact, 1e-4)


@pytest.mark.parametrize("theory", THEORIES, ids=str)
def test_the_sums_match_torch(theory):
    sites = choose_sites(theory, None)
    x = 0.7 * torch.randn(37, sites.size, generator=torch_generator(0))
    with only_sampling():
        ours, exact = (torch.stack(site_sums(sites, y)) for y in (x, x.double()))
    assert torch.allclose(ours, exact, rtol=1e-5, atol=1e-4 * sites.size)


@pytest.mark.parametrize("lam", [0, 0.022, 1, 30])
def test_odd_sites_have_their_exact_distribution(lam):
    sites = choose_sites(p4.Phi4((4, 4), -0.2, lam), None)
    x = 0.7 * torch.randn(500, sites.size, generator=torch_generator(0))
    with only_sampling():
        phi, log_q = sites.complete(x, torch_generator(1))
    modelled, rest = sites.split(phi)
    assert torch.equal(modelled, x)
    assert torch.allclose(log_q, sites.rest_log_prob(rest, x), atol=1e-3)
    assert stats.kstest(sites.rest_to_noise(rest, x).flatten(), "norm").pvalue > CHANCE


def test_rounding_is_below_the_error_of_the_papers_budget(paper_point, paper_flow):
    source = WeightSource.of(paper_point, paper_flow).sharpened(seed=0)
    error = source.log_weights(20_000, seed=1).std() / math.sqrt(5_600_000)
    shift = rounding_shift(source, seed=2)
    assert abs(shift.value) < error and shift.error < error / 10
    with only_sampling():
        x, log_q = paper_flow.push(paper_flow.draw_noise(20_000, torch_generator(3)))
        ours, exact = (source.weigher.weighed(y, log_q) for y in (x, x.double()))
    difference = (ours.energy - ours.control) - (exact.energy - exact.control)
    assert difference.mean().abs() < ENERGY_ERROR_PER_SITE * paper_point.n_sites


def test_a_long_prime_extent_is_left_to_torch():
    theory = p4.Phi4((131,), 0.2, 0.02)
    assert theory.shape[0] > LARGEST_FACTOR
    result = p4.free_energy(theory, "flow", flow=p4.SpectralFlow(theory), n_samples=5000, seed=0)
    assert_agree(result.log_z, p4.exact_log_z(theory))


@pytest.mark.parametrize("build", [p4.SpectralFlow, p4.MultiscaleFlow])
@pytest.mark.parametrize("shape", [(4, 4), (3, 3)])
def test_a_broken_flow_is_an_error_and_not_a_number(build, shape):
    flow = build(p4.Phi4(shape, 0.2, 0.1))
    with torch.no_grad():
        list(flow.parameters())[-1].view(-1)[-1] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        p4.free_energy(flow.theory, "flow", flow=flow, n_samples=100, seed=0)


@pytest.mark.parametrize("build", [p4.SpectralFlow, p4.MultiscaleFlow])
def test_other_devices_get_torch_and_larger_batches(build):
    theory = p4.Phi4((32, 32), 0.2, 0.1)
    on_cpu, elsewhere = (WeightSource.of(theory, build(theory).to(d)) for d in ("cpu", "meta"))
    assert elsewhere.flow.batch_rows > 10 * on_cpu.flow.batch_rows and elsewhere.threads == 1
    with only_sampling():
        x, _ = elsewhere.flow.push(elsewhere.flow.draw_noise(4, torch_generator(0)))
        assert all(column.is_meta for column in site_sums(elsewhere.sites, x))


def test_fields_far_beyond_the_table_are_an_error_and_not_a_hang():
    sites = choose_sites(p4.Phi4((2,), 0.3, 1), None)
    with only_sampling(), pytest.raises(ValueError, match="far too large"):
        sites.complete(torch.full((1, 1), 1e3), torch_generator(0))


def test_no_table_dangles_when_a_flow_is_sent_to_another_process():
    flow = p4.SpectralFlow(p4.Phi4((8, 4), 0.2, 0.022))
    before, _ = flow.sample(100, seed=0)
    kept = [array for array in flow.sites.odd_tables if isinstance(array, np.ndarray)]
    assert not any(np.shares_memory(a, b.numpy()) for a in kept for b in flow.buffers())
    for tensor in flow.buffers():
        tensor.share_memory_()  # as a process pool's pickler does
    assert torch.equal(flow.sample(100, seed=0)[0], before)
