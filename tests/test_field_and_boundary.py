"""`h` and `antiperiodic` through every sampler, against a transfer matrix and brute force."""

import json

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import PHYSICS, assert_agree, assert_rows_match, sound
from phi4nb.cli import main
from phi4nb.flows.site_sums import site_sums
from phi4nb.support.devices import only_sampling
from phi4nb.support.seeds import torch_generator
from phi4nb.training.growth import is_local
from phi4nb.training.translates import shifted_batches

VARIANTS = [
    p4.Phi4((10, 2), 0.36, 0.1, h=0.03),  # both vacua matter
    p4.Phi4((10, 2), 0.36, 0.1, antiperiodic=(0,)),
    p4.Phi4((3, 6), 0.3, 0.5, h=-0.2, antiperiodic=(0, 1)),
    p4.Phi4((8, 2), -0.4, 0.3, h=0.4),  # a checkerboard, whose vacua are translates
]
each_variant = pytest.mark.parametrize("theory", VARIANTS, ids=repr)


def assert_exact(result):
    exact = p4.free_energy(result.theory, "exact")
    assert_agree(result.log_z, exact.log_z)
    assert_agree(result.mean_action, exact.mean_action)


@pytest.mark.parametrize(
    "theory",
    [pytest.param(t, marks=[pytest.mark.slow] * (t.shape == (16, 4))) for t in PHYSICS],
    ids=repr,
)
def test_exact_results_match_an_independent_transfer_matrix(theory):
    assert_agree(p4.exact_log_z(theory), PHYSICS[theory]["log_z_at_h"])
    twisted = theory.replace(h=0, antiperiodic=(0,))
    assert_agree(p4.exact_log_z(twisted), PHYSICS[theory]["log_z_antiperiodic"])


@pytest.mark.parametrize("shape", [(1,), (3,), (1, 3), (2, 1, 2), (1, 1)])
@pytest.mark.parametrize(("kappa", "lam"), [(0.25, 0.6), (-0.3, 0.6), (0, 0.6), (0.05, 0)])
def test_exact_results_match_brute_force(shape, kappa, lam):
    n_sites, grid = int(np.prod(shape)), torch.linspace(-4.8, 4.8, 33, dtype=torch.float64)
    fields = torch.cartesian_prod(*[grid] * n_sites).view(-1, *shape)
    for axes in [(), (0,), tuple(range(len(shape)))]:
        theory = p4.Phi4(shape, kappa, lam, h=0.3, antiperiodic=axes)
        actions, exact = theory.action(fields), p4.free_energy(theory, "exact")
        log_z = (-actions).logsumexp(0) + n_sites * np.log(0.3)
        assert exact.log_z.value == pytest.approx(log_z.item(), abs=1e-4)
        assert abs(exact.mean_action.value - (-actions).softmax(0) @ actions) < 1e-3


@each_variant
@pytest.mark.parametrize("options", [{}, {"cluster": 1}, {"backend": "torch"}], ids=str)
def test_chains_sample_the_theory(theory, options):
    n_steps, n_chains = (250, 256) if "backend" in options else (8000, 16)
    chain = p4.hmc(theory, n_steps, n_chains, seed=0, n_thermalization=200, **options)
    assert_agree(chain.estimate("action"), p4.free_energy(theory, "exact").mean_action)
    above, below = (p4.exact_log_z(theory.replace(h=theory.h + step)) for step in (1e-3, -1e-3))
    assert_agree(chain.estimate("phi"), (above - below) / 2e-3)


@pytest.mark.parametrize("shape", [(4, 2, 6), (3, 3, 2, 4)])
def test_the_kernel_follows_the_action_with_a_seam_on_any_axis(shape):
    for axis in range(len(shape)):
        theory = p4.Phi4(shape, 0.15, 0.5, h=0.1, antiperiodic=axis)
        options = {"n_thermalization": 0, "step_size": 0.002, "n_leapfrog": 100, "cluster": 2}
        chain = p4.hmc(theory, 20, 3, seed=0, start="hot", keep_fields=True, **options)
        assert np.allclose(chain.history(theory.action), chain.history("action"))
        assert np.abs(chain.history("delta_h")).max() < 0.01


def test_a_wall_in_a_deep_vacuum_goes_everywhere():
    chain = p4.hmc(p4.Phi4((32, 4), 0.6, 2, antiperiodic=0), 2000, seed=0, keep_fields=10)
    ends_agree = chain.estimate(lambda phi: (phi[:, 0].sum(1) * phi[:, 16].sum(1)).sign())
    assert_agree(ends_agree, 0)  # the wall is as often in one half as in the other


@each_variant
@pytest.mark.parametrize("architecture", ["spectral", "multiscale"])
def test_compiled_flows_agree_with_their_definitions(theory, architecture):
    flow = p4.train_flow(theory, architecture, seed=0, steps=5)
    with only_sampling():
        noise = flow.draw_noise(64, torch_generator(0))
        (x, log_q), (exact_x, exact_log_q) = flow.push(noise), flow.push(noise.double())
        assert flow.is_compiled
        assert_rows_match(log_q, exact_log_q, 1e-3)
        assert_rows_match(flow.log_density(x), exact_log_q, 1e-3)
        ours, defined = (torch.stack(site_sums(flow.sites, y)) for y in (x, x.double()))
    assert_rows_match(x, exact_x, 1e-3)
    assert torch.allclose(ours, defined, rtol=1e-4, atol=1e-2)
    phi, log_q = flow.sample(64, seed=0)
    assert_rows_match(flow.log_prob(phi.double()), log_q, 1e-3)


def test_the_compiled_gradient_sees_the_seam():
    flow = p4.train_flow(VARIANTS[2], "multiscale", seed=0, steps=5)
    x, weights = flow.sample(32, seed=0)[0].flatten(1), torch.linspace(-1, 2, 32).double()
    by_torch = torch.autograd.grad(flow.log_density(x.double()), list(flow.parameters()), weights)
    for ours, exact in zip(flow.compiled_gradients().on_own_sites(x, weights), by_torch):
        assert (ours - exact).norm() < 0.02 * exact.norm()


def test_only_true_symmetries_are_used_in_training():
    twisted = p4.Phi4((16, 16), 0.3, 0.5, antiperiodic=1)
    batches = shifted_batches(twisted)
    assert torch.allclose(*(twisted.action(batches(16, seed).double()) for seed in (0, 1)))
    assert is_local(twisted) and not is_local(twisted.replace(h=1))


@each_variant
@pytest.mark.parametrize("method", ["bridge", "hmc"])
def test_estimators(theory, method):
    flow = p4.train_flow(theory, seed=0, steps=60) if method == "bridge" else None
    assert_exact(
        sound(lambda seed: p4.free_energy(theory, method, flow=flow, n_samples=60_000, seed=seed))
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_spectral_flow_suits_a_field_and_half_integer_momenta(dtype):
    plain = p4.Phi4((12, 2), 0.22, 0.022)
    for theory in (plain.replace(h=0.1), plain.replace(antiperiodic=0)):
        flow = p4.train_flow(theory, seed=0, steps=60, dtype=dtype)
        result = p4.free_energy(theory, "flow", flow=flow, n_samples=30_000, seed=0)
        assert result.ess > 0.9
        assert_exact(result)


def test_a_free_field_that_only_its_seam_keeps_finite():
    theory = p4.Phi4((4, 4), 0.27, 0, antiperiodic=0)
    assert_exact(p4.free_energy(theory, n_samples=20_000, seed=0))


def test_no_device_is_assumed():
    theory = p4.Phi4((64, 32), 0.2, 0.5, h=0.1, antiperiodic=1)
    for build in (p4.SpectralFlow, p4.MultiscaleFlow):
        flow = build(theory).to("meta")
        phi, _ = flow.sample(3, seed=0)
        on_meta = theory.force(phi), flow.log_prob(phi), p4.time_slice_correlator(theory, phi)
        assert all(each.is_meta for each in on_meta)


@pytest.mark.parametrize("method", ["hmc", "flow", "exact"])
def test_a_scan_over_h(method, tmp_path):
    options = {} if method == "exact" else {"n_samples": 20_000, "observables": "specific_heat"}
    curve = p4.scan(p4.Phi4((6, 2), 0.25, 0.1), hs=[0.1, -0.1, 0], method=method, seed=0, **options)
    p4.save(curve, tmp_path / "scan.phi4")
    loaded = p4.load(tmp_path / "scan.phi4")
    assert loaded == curve and loaded.columns()["h"] == loaded.hs.tolist() == [0.1, -0.1, 0]
    for result in (*curve, loaded.at(0.05, **({} if method == "exact" else {"n_samples": 9000}))):
        assert_exact(result)
    if options:
        up, down, _ = (result.observables["magnetization"] for result in curve)
        assert_agree(up, -down)
        assert up.value > 0.2 and curve.specific_heat.value.shape == (3,)
    assert "field" in np.atleast_1d(curve.plot())[0].get_xlabel()


def test_files_keep_the_field_and_the_boundary(tmp_path):
    theory, path = VARIANTS[2], tmp_path / "item.phi4"
    chain, flow = p4.hmc(theory, 20, seed=0), p4.train_flow(theory, seed=0, steps=2)
    p4.save(chain, path)
    assert np.array_equal(p4.load(path).extend(20).records, chain.extend(20).records)
    p4.save(flow, path)
    assert torch.equal(p4.load(path).sample(4, seed=0)[1], flow.sample(4, seed=0)[1])
    with pytest.raises(ValueError, match="not for the given theory"):
        p4.load(path, theory.replace(antiperiodic=()))


def test_the_command(capsys, tmp_path):
    def run(line):
        assert main(line.split()) == 0
        return json.loads(capsys.readouterr().out)

    common = "--shape 6x2 --lam 0.5 --json --method exact"
    result = run(f"free-energy {common} --kappa 0.3 --h -0.1 --antiperiodic 0")
    assert result["log_z"]["value"] == p4.exact_log_z(p4.Phi4((6, 2), 0.3, 0.5, -0.1, (0,))).value
    assert (result["h"], result["antiperiodic"]) == (-0.1, [0])
    for kappas in ("0.1:0.3:3", "0.1,0.2,0.3", "0.1 0.2 0.3"):
        points = run(f"scan {common} --kappas {kappas} --figure {tmp_path}/scan.png")
        assert [point["kappa"] for point in points] == [0.1, 0.2, 0.3]
    points = run(
        "scan --shape 4x4 --lam 1 --kappa 0.2 --hs 0,0.1 --n-samples 5000 --json "
        f"--observables specific_heat,correlation_length --save {tmp_path}/scan.csv"
    )
    assert "correlation_length" in points[1]["observables"] and points[1]["h"] == 0.1
    assert "specific_heat_error" in (tmp_path / "scan.csv").read_text("utf-8")
    assert main(f"scan {common} --hs 0,1".split()) == 2 and "--kappa" in capsys.readouterr().err
