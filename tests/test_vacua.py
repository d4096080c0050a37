"""Several vacua are solved, a chain that misses some is caught, and each fallback is reached."""

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.estimators import routes
from phi4nb.flows.mixture import MixtureFlow
from phi4nb.support.seeds import torch_generator
from rings import Ring, wells

BADLY_MIXING = Ring(lambda x: 0.005 * x**2 * (x**2 - 16) ** 2, 8, 2, 8, z2_symmetric=True)
UNSEEN = Ring(lambda x: 0.004 * x**2 * (x**2 - 25) ** 2 - 0.02 * x**2, 8, 2, 9, z2_symmetric=True)
STAGGERED = Ring(UNSEEN.potential, 6, 2, 9, z2_symmetric=True, sign=-1)
DISTANT = Ring(wells([0, 45], [0.3, 0.6], [0.3, 0]), 6, 1, 55)
TILTED = Ring(lambda x: 0.03 * (x**2 - 16) ** 2 + 0.02 * x, 4, 2, 9)
slow = pytest.mark.slow


def test_the_transfer_matrix_meets_independent_values():
    assert BADLY_MIXING.exact()[0] == pytest.approx(-1.090873, abs=1e-6)
    assert UNSEEN.exact()[0] == pytest.approx(-0.894265, abs=1e-6)


@pytest.mark.parametrize(
    ("ring", "sizes"),
    [(UNSEEN, [0, 5, 5]), (STAGGERED, [0, 5, 5]), (DISTANT, [0, 45]), (TILTED, [4, 4])],
)
def test_the_search_finds_every_vacuum(ring, sizes):
    vacua = ring.theory().vacua
    assert sorted(vacua.fields.abs().mean(1).round().tolist()) == sizes and not vacua.plain


def test_the_search_needs_no_pattern():
    hidden = torch.tensor([9.0, -3, 14, 6, -11])

    def action(phi):
        return -torch.logaddexp(-(phi**2).sum(-1), -((phi - hidden) ** 2).sum(-1) / 9)

    fields = p4.CustomAction(action, (5,)).vacua.fields
    assert any(torch.allclose(field.float(), hidden, atol=0.01) for field in fields)


def test_ordinary_actions_need_no_mixture(paper_point):
    for theory in (paper_point, paper_point.replace(kappa=0.2)):
        assert p4.CustomAction(theory.action, theory.shape, z2_symmetric=True).vacua.plain


@pytest.mark.parametrize(
    "ring",
    [
        UNSEEN,
        *(pytest.param(ring, marks=slow) for ring in (BADLY_MIXING, DISTANT, STAGGERED, TILTED)),
    ],
)
def test_the_default_solves_several_vacua(ring, tmp_path):
    theory, (log_z, mean_action) = ring.theory(), ring.exact()
    result = p4.free_energy(theory, n_samples=10_000, seed=0)
    assert result.reliable and result.log_z.error < 0.02
    assert_agree(result.log_z, log_z)
    assert_agree(result.mean_action, mean_action)
    p4.save(result, tmp_path / "result.phi4")
    loaded, fields = p4.load(tmp_path / "result.phi4", theory), theory.vacua.fields
    assert loaded == result and torch.equal(
        loaded.flow.log_prob(fields), result.flow.log_prob(fields)
    )


@slow
def test_domain_walls_that_no_chain_meets_are_covered_by_the_error():
    """They hold 2e-4 of Z, and the flow's own error is a hundred times smaller."""
    ring = Ring(wells([-3.8, 0, 4.8], [0.32, 0.42, 0.39], [1.18, 0.91, 1.04]), 20, 0.6, 13)
    result = p4.free_energy(ring.theory(), seed=0)
    assert result.reliable and "Domain walls" in " ".join(result.steps)
    assert_agree(result.log_z, ring.exact()[0])


def test_droplets_of_a_vacuum_that_does_not_matter_are_weighed():
    ring = Ring(wells([0, 4], [0.2, 0.2], [0, -3]), 12, 0.2, 8)
    vacua, pure = ring.theory().vacua, Ring(wells([0], [0.2], [0]), 12, 0.2, 8)
    assert len(vacua.fields) == 1
    assert vacua.walls.weight == pytest.approx(ring.exact()[0] - pure.exact()[0], rel=0.3)


def test_hmc_weighs_the_vacua():
    chain = p4.hmc(UNSEEN.theory(), 300, 128, seed=0, n_thermalization=200)
    assert_agree(chain.estimate("action"), UNSEEN.exact()[1])


def test_a_mixture_is_normalised_invertible_and_assumes_no_device():
    theory = Ring(TILTED.potential, 2, 2, 9).theory()
    flow = MixtureFlow(theory, centres=theory.vacua.fields).double()
    grid = torch.linspace(-7, 7, 400, dtype=torch.float64)
    mass = flow.log_prob(torch.cartesian_prod(grid, grid)).detach().exp() * (grid[1] - grid[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    noise = torch.randn(20, 2, generator=torch_generator(0), dtype=torch.float64)
    assert torch.allclose(flow.inverse(flow(noise)[0])[0], noise, atol=1e-5)
    assert all(output.is_meta for output in flow.to("meta").sample(3, seed=0))


@pytest.mark.slow
def test_the_ladder_of_an_own_action(tmp_path):
    theory = TILTED.theory()
    result = p4.free_energy(theory, "hmc", n_samples=30_000, seed=0)
    assert result.theory is theory
    assert_agree(result.log_z, TILTED.exact()[0])
    assert_agree(result.mean_action, TILTED.exact()[1])
    p4.save(result, tmp_path / "result.phi4")
    loaded = p4.load(tmp_path / "result.phi4", theory)
    assert np.array_equal(
        loaded.ladder.extend(2).rungs[1].records, result.ladder.extend(2).rungs[1].records
    )


@pytest.fixture(scope="module")
def one_sided():
    """A tilted φ⁴ with its flow, and fields from the heavier of its two vacua."""
    base = p4.Phi4((4,), 0.8, 0.05)
    theory = p4.CustomAction(lambda phi: base.action(phi) - 0.05 * phi.sum(-1), (4,))
    options = {"start": base.vacuum, "flip_every": 0, "n_thermalization": 100, "keep_fields": True}
    chain = p4.hmc(theory, 150, 64, seed=0, **options)
    chain.fields *= np.sign(chain.fields.sum(-1, keepdims=True))  # one may have tunnelled
    return theory, {"flow": p4.train_flow(theory, seed=0, steps=40), "configurations": chain}


@pytest.mark.parametrize("method", ["flow", "bridge"])
def test_weight_that_the_chain_lacks_is_noticed(one_sided, method):
    theory, given = one_sided
    result = p4.free_energy(theory, method, n_samples=10_000, seed=0, **given)
    assert not result.reliable and "lacks weight" in " ".join(result.warnings)


@pytest.mark.parametrize("has_ladder", [False, pytest.param(True, marks=slow)])
def test_the_default_never_rests_on_a_contradicted_chain(one_sided, has_ladder, monkeypatch):
    theory, given = one_sided
    monkeypatch.setattr(routes, "_has_time_to_climb", lambda job: has_ladder)
    result = p4.free_energy(theory, n_samples=10_000, seed=0, **given)
    assert "anneal" not in " ".join(result.steps)
    assert result.method == "hmc" or not result.reliable  # the ladder has chains of its own


def test_a_flow_and_fields_that_agree_cannot_hide_a_known_vacuum():
    theory = Ring(wells([0, 9], [0.5, 0.5], [0, 0]), 2, 1, 15).theory()
    near = Ring(wells([0], [0.5], [0]), 2, 1, 15).theory()
    fields = p4.hmc(near, 100, 64, seed=0, n_thermalization=60, keep_fields=True)
    options = {"flow": p4.SpectralFlow(near), "configurations": fields, "n_samples": 5000}
    assert "lacks weight" in " ".join(p4.free_energy(theory, "bridge", seed=0, **options).warnings)


def test_the_symmetry_restores_the_other_vacuum(paper_point, paper_flow):
    chain = p4.hmc(paper_point, 8000, 1, seed=0, keep_fields=2, flip_every=0)
    assert "one vacuum" in " ".join(chain.estimate("magnetization").warnings)
    ensemble = p4.Ensemble(paper_point, chain.fields[0])
    options = {"flow": paper_flow, "observables": "magnetization", "n_samples": 10_000, "seed": 0}
    result = p4.free_energy(paper_point, "bridge", configurations=ensemble, **options)
    assert_agree(result.observables["magnetization"], 0)
    assert_agree(ensemble.estimate("magnetization"), 0)
    assert_agree(ensemble.estimate(lambda phi: phi[:, 0, 0] ** 3), 0)
    assert (ensemble.history("magnetization") > 0).all()


@pytest.fixture
def no_stronger_flow(monkeypatch):
    monkeypatch.setattr(routes, "has_time_for_multiscale", lambda theory, deadline: False)


def test_the_default_reaches_the_bridge(small, small_flow, no_stronger_flow):
    options = {"flow": p4.OneVacuumFlow(small_flow), "n_samples": 10_000}
    result = sound(lambda seed: p4.free_energy(small, **options, seed=seed))
    assert result.method == "bridge"
    assert_agree(result.log_z, p4.exact_log_z(small))


def test_the_default_reaches_annealing(no_stronger_flow):
    theory = p4.Phi4((6, 2), 0.1, 0.5)
    too_wide = p4.NiceFlow(theory, n_couplings=1, n_layers=1)
    too_wide.log_scale.data.fill_(0.8)
    result = p4.free_energy(theory, flow=too_wide, n_samples=2000, seed=0)
    assert result.reliable and (result.method == "anneal" or "'anneal'" in " ".join(result.steps))
    assert_agree(result.log_z, p4.exact_log_z(theory))


def test_the_default_reaches_the_ladder(no_stronger_flow):
    theory = p4.Phi4((4, 2), 0.2, 0.5)
    wrong = p4.hmc(theory.replace(kappa=0.35), 300, seed=0, keep_fields=True)
    options = {"flow": p4.SpectralFlow(theory), "configurations": wrong, "n_samples": 2000}
    result = sound(lambda seed: p4.free_energy(theory, **options, seed=seed))
    assert result.method == "hmc" and "was not reliable" in " ".join(result.steps)
    assert_agree(result.log_z, p4.exact_log_z(theory))
