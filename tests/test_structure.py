"""The seams that new work builds on: the seed shift, and what a theory offers."""

import ast
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import phi4nb as p4
from helpers import assert_agree
from phi4nb.support.seeds import numpy_generator, torch_generator
from phi4nb.theory.base import CouplingPath, Theory
from phi4nb.theory.measurements import measurements_of


def test_the_shift_reaches_every_source_of_random_numbers(small, monkeypatch):
    def numbers(shift):
        monkeypatch.setenv("PHI4NB_SEED_SHIFT", shift)
        flow, options = p4.NiceFlow(small), {"seed": 0, "n_thermalization": 0}
        return [
            numpy_generator(0).random(),
            torch.rand(1, generator=torch_generator(0)).item(),
            flow.shifts[0].weights[0].sum().item(),
            flow.sample(1, seed=0)[0].sum().item(),
            *(p4.hmc(small, 9, backend=b, **options).records.sum() for b in ("numba", "torch")),
        ]

    assert numbers("") == numbers("0") and numbers("7") == numbers("7")
    assert all(one != other for one, other in zip(numbers("0"), numbers("7")))
    with pytest.raises(ValueError, match="PHI4NB_SEED_SHIFT"):
        numbers("seven")


def test_every_module_says_what_it_is():
    modules = set(Path(p4.__file__).parent.rglob("*.py"))
    silent = [
        path.name for path in modules if not ast.get_docstring(ast.parse(path.read_text("utf-8")))
    ]
    assert silent == ["_modidx.py"]  # nbdev's own index


@dataclasses.dataclass(frozen=True)
class InAField(Theory):
    """Gaussian sites in a field. It is no Phi4, but offers a path from zero field."""

    h: float
    shape, z2_symmetric, leading_sum_name = (3,), False, "total"

    def action(self, phi):
        return (phi * (phi - self.h)).sum(-1)

    def force(self, phi):
        return self.h - 2 * phi

    @property
    def path(self):
        return CouplingPath(
            self.h, InAField, log_z_at_zero=1.5 * np.log(np.pi), gain=lambda sums: sums["total"]
        )

    @property
    def stiffness(self):
        return 2.0

    def leading_sum(self, phi):
        return phi.sum(-1)

    def action_from_sums(self, sums):
        return sums["phi2"] - self.h * sums["total"]


def test_any_theory_that_offers_a_path_gets_the_ladder():
    result = p4.free_energy(InAField(1.0), "hmc", n_samples=20_000, seed=0)
    assert_agree(result.log_z, 1.5 * np.log(np.pi) + 3 / 4)
    assert_agree(result.mean_action, 3 / 2 - 3 / 4)


def test_a_theory_may_withdraw_its_offers(small):
    class Reticent(p4.Phi4):
        local_action = path = None

    theory = Reticent(small.shape, small.kappa, small.lam)
    assert p4.hmc(theory, 5, n_thermalization=5, seed=0).sampler.backend == "torch"
    assert p4.SpectralFlow(theory).sites.size == 2 * p4.SpectralFlow(small).sites.size
    with pytest.raises(TypeError, match="path from a known Z"):
        p4.free_energy(theory, "hmc")


def test_measurements_know_their_layout_before_they_are_used(small):
    copy = pickle.loads(pickle.dumps(measurements_of(small, ["correlator", "susceptibility"])))
    found = copy.estimates(lambda function: p4.Estimate(function(np.arange(6.0))))
    assert [estimate.value for estimate in found["correlator"]] == [4, 5]
