"""Complex and O(N) fields: the default call against the ladder and the bulk, and the transition."""

import csv
from pathlib import Path
from typing import NamedTuple

import torch

import phi4nb as p4
from common import check, run_parts, show


class Target(NamedTuple):
    theory: p4.Phi4
    seconds: float
    error: float = float("inf")
    ess: float = 0.0


XY_KAPPA, XY_LAM, XY_NU = 0.2545752, 2.1, 0.6717  # Campostrini et al., Phys. Rev. B 74, 144506
HIGGS_KAPPA = 0.247  # for O(4) at λ = 1, the Binder cumulants of 4⁴ and 8⁴ cross here
SMALL = [
    Target(p4.Phi4((8, 8), 0.55, 0.5, n_components=2), 20, error=0.001),
    Target(p4.Phi4((16, 16), 0.55, 0.5, n_components=2), 60, ess=0.92),
    Target(p4.Phi4((4, 4, 4), 0.4, 0.5, n_components=4), 30, error=0.003),
]
LARGE = [
    Target(p4.Phi4((64, 64), 0.55, 0.5, n_components=2), 360, error=0.02),
    Target(p4.Phi4((16, 16, 16), 0.254575, XY_LAM, n_components=2), 480, error=0.03),
    Target(p4.Phi4((8, 8, 8, 8), HIGGS_KAPPA, 1, n_components=4), 600, error=0.05),
]


def meet(targets: list[Target]) -> None:
    p4.free_energy(p4.Phi4((4, 4), 0.5, 0.5, n_components=2), n_samples=1000)  # to compile
    rows = []
    for theory, seconds, error, ess in targets:
        result = p4.free_energy(theory, seed=0)
        ladder = p4.free_energy(theory, "hmc", seed=0)
        check(f"{theory}: reliable", result.reliable, at_least=1)
        check("seconds", result.seconds, at_most=seconds)
        check("error", result.log_z.error, at_most=error)
        check("ESS", result.ess, at_least=ess)
        check("pull against the ladder", abs(result.log_z.pull(ladder.log_z)), at_most=3.5)
        by_ladder = f"{ladder.log_z}{'' if ladder.reliable else ', flagged'}"
        figures = f"{result.ess:.3f}", result.log_z, by_ladder, f"{result.seconds:.0f} s"
        rows.append([theory, result.method, *figures])
    show("The default call", ["theory", "method", "ESS", "ln Z", "ladder", "time"], rows)


def small() -> None:
    meet(SMALL)


def large() -> None:
    meet(LARGE)


def bulk() -> None:
    """Both rows are disordered, so 32×32 is as good as infinite."""
    text = (Path(__file__).parents[1] / "tests" / "data" / "bulk.csv").read_text()
    for row in (row for row in csv.DictReader(text.splitlines()) if row["n_components"] != "1"):

        def potential(x: torch.Tensor, formula: str = row["potential"]) -> torch.Tensor:
            return eval(formula, {"x": x})

        n_components, kappa = int(row["n_components"]), float(row["kappa"])
        theory = p4.ScalarTheory((32, 32), kappa, potential, n_components=n_components)
        result = p4.free_energy(theory, seed=0)
        known = p4.Estimate(float(row["pressure"]), float(row["pressure_error"]))
        print(theory, result.pressure, "against", known, f"in {result.seconds:.0f} s")
        check("reliable", result.reliable, at_least=1)
        check("pull of the pressure", abs(result.pressure.pull(known)), at_most=3.5)


def transition() -> None:
    point = p4.critical_point(XY_LAM, ndim=3, max_seconds=300, seed=0, n_components=2)
    print(point)
    check("reliable", point.reliable, at_least=1)
    check("error of κ_c", point.kappa.error, at_most=1e-4)
    check("distance of κ_c", abs(point.kappa.value - XY_KAPPA), at_most=1e-4)
    check("error of ν", point.nu.error, at_most=0.02)
    check("pull of ν", abs(point.nu.pull(XY_NU)), at_most=2)


if __name__ == "__main__":
    run_parts(small, large, bulk, transition)
