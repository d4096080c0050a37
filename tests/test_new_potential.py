"""A new kind of potential is one file. This is such a file, and the package is not told of it."""

import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_agree, sound
from phi4nb.theory.potentials.base import Potential


class FlatBottom(Potential):
    """Zero for |φ| < 1, and (|φ| - 1)⁶ outside: three pieces, with no table to fit."""

    def __init__(self):
        outside = (np.polynomial.Polynomial([1, 1]) ** 6).coef  # about the centre at φ = 2
        pieces = np.array([outside * (-1) ** np.arange(7), np.zeros(7), outside])
        super().__init__(0.0, 0.0, pieces, width=2.0)


THEORY = p4.ScalarTheory((12,), 0.2, FlatBottom())


def test_it_gets_exact_results():
    phi, step = np.linspace(-4, 4, 801, retstep=True)
    weight = step * np.exp(-(np.maximum(np.abs(phi) - 1, 0) ** 6))
    transfer = np.sqrt(np.outer(weight, weight)) * np.exp(0.4 * np.outer(phi, phi))
    log_z = np.log((np.linalg.eigvalsh(transfer) ** 12).sum())
    assert p4.exact_log_z(THEORY).value == pytest.approx(log_z, abs=1e-5)


@pytest.mark.parametrize("method", ["bridge", "hmc"])
def test_it_gets_kernels_clusters_odd_sites_and_the_ladder(method):
    assert THEORY.has_kernels and THEORY.has_clusters and THEORY.has_odd_sites
    flow = p4.train_flow(THEORY, seed=0, steps=30) if method == "bridge" else None
    result = sound(
        lambda seed: p4.free_energy(THEORY, method, flow=flow, n_samples=20_000, seed=seed)
    )
    assert_agree(result.log_z, p4.exact_log_z(THEORY))


def test_it_is_saved_as_its_pieces(tmp_path):
    result = p4.free_energy(THEORY, "exact")
    p4.save(result, tmp_path / "result.phi4")
    assert p4.load(tmp_path / "result.phi4") == result
