"""Any scalar theory against φ⁴, and against independent values, with the default call.

Name the parts to run, or none for all.
"""

import argparse
import csv
import math
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from scipy import optimize

import phi4nb as p4
from common import check, finish, show

DATA = Path(__file__).parents[1] / "tests" / "data"
SEXTIC = {2: 1.2, 4: -0.2, 6: 0.03}
CRITICAL_BINDER = 0.61069  # of the Ising class on a square torus
HEADER = ["theory", "ln Z", "reference", "pull", "ESS", "method", "seconds"]


def timed(theory: p4.ScalarTheory, seed: int = 0) -> tuple[p4.FreeEnergy, float]:
    start = time.perf_counter()
    result = p4.free_energy(theory, seed=seed, progress=False)
    print(theory, result.log_z, *result.steps, *result.warnings, flush=True)
    return result, time.perf_counter() - start


def row_for(
    theory: p4.ScalarTheory, known: p4.Estimate, most_error: float, most_seconds: float = math.inf
) -> list:
    result, seconds = timed(theory)
    pull = result.log_z.pull(known)
    check(
        f"{theory}: error", result.log_z.error if result.reliable else math.inf, at_most=most_error
    )
    check(f"{theory}: pull", abs(pull), at_most=4)
    if math.isfinite(most_seconds):
        check(f"{theory}: seconds", seconds, at_most=most_seconds)
    ess = f"{result.ess:.2f}"
    return [theory, result.log_z, known, f"{pull:.1f}", ess, result.method, f"{seconds:.0f}"]


def rows_of(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((DATA / name).read_text().splitlines()))


def potential_of(formula: str) -> dict[int, float] | Callable:
    """A polynomial of the reference files by its powers, and anything else as a function."""
    if "cos" in formula:
        return eval(f"lambda x: {formula}", {"cos": torch.cos})
    polynomial = eval(formula, {"x": np.polynomial.Polynomial([0, 1])})
    return dict(enumerate(polynomial.coef))


def cost() -> None:
    """The same φ⁴ theory, written in three ways."""
    plain = p4.Phi4((32, 32), 0.2705, 0.022)
    ways = {
        "Phi4": plain,
        "by powers": p4.ScalarTheory(plain.shape, plain.kappa, {2: 0.956, 4: 0.022}),
        "as a function": p4.ScalarTheory(
            plain.shape, plain.kappa, lambda x: 0.956 * x**2 + 0.022 * x**4
        ),
    }
    p4.free_energy(plain, seed=0, max_seconds=12, progress=False)  # so that the kernels are loaded
    runs = {name: timed(theory) for name, theory in ways.items()}
    costs = {name: result.log_z.error**2 * seconds for name, (result, seconds) in runs.items()}
    rows = [
        [n, r.log_z, f"{s:.0f}", f"{costs[n] / costs['Phi4']:.2f}"] for n, (r, s) in runs.items()
    ]
    show(f"Three ways to write {plain}", ["", "ln Z", "seconds", "error² × time"], rows)
    check("by powers ÷ Phi4", costs["by powers"] / costs["Phi4"], at_most=1.3)
    check("as a function ÷ Phi4", costs["as a function"] / costs["Phi4"], at_most=2.5)


def sextic() -> None:
    """φ⁶ at the κ where the Binder cumulant of 64×64 has its critical value."""

    def excess(kappa: float) -> float:
        theory = p4.ScalarTheory((64, 64), kappa, SEXTIC)
        options = {"cluster": 1, "n_leapfrog": 30, "n_thermalization": 100, "progress": False}
        chain = p4.hmc(theory, 400, seed=0, **options)
        return chain.estimate("binder_cumulant").value - CRITICAL_BINDER

    kappa = round(optimize.bisect(excess, 0.24, 0.28, xtol=1e-4), 4)
    theory = p4.ScalarTheory((64, 64), kappa, SEXTIC)
    ladder = p4.free_energy(theory, "hmc", seed=0, progress=False)
    show(
        "φ⁶ at its transition, against the ladder",
        HEADER,
        [row_for(theory, ladder.log_z, 0.005, 180)],
    )


def strips() -> None:
    rows = []
    for row in rows_of("strips.csv"):
        shape, kappas = [int(row["n_l"]), int(row["n_t"])], [row["kappa_l"], row["kappa_t"]]
        walls = [int(axis) for axis in row["open"].split()]
        theory = p4.ScalarTheory(
            shape, [*map(float, kappas)], potential_of(row["potential"]), open=walls
        )
        rows.append(
            row_for(theory, p4.Estimate(float(row["log_z"]), float(row["log_z_error"])), 1e-3)
        )
    show("Strips", HEADER, rows)


def bulk() -> None:
    """Away from κ_c, ln Z is the volume times the pressure, and ln 2 for two vacua."""
    rows = []
    for row in rows_of("bulk.csv"):
        if row["n_components"] == "1" and row["abs_magnetization"]:
            theory = p4.ScalarTheory((64, 64), float(row["kappa"]), potential_of(row["potential"]))
            has_two_vacua = theory.z2_symmetric and float(row["abs_magnetization"]) > 0
            pressure = p4.Estimate(float(row["pressure"]), float(row["pressure_error"]))
            rows.append(
                row_for(theory, theory.n_sites * pressure + has_two_vacua * math.log(2), 5e-3)
            )
    show("64×64 against the infinite lattice", HEADER, rows)


def walls() -> None:
    """Free fields, light and massless."""
    theories = [
        p4.Phi4((32, 32), 0.24, 0, open=(0, 1)),
        p4.Phi4((32, 32), 0.25, 0, open=(0,)),
        p4.Phi4((8, 16, 16), 0.16, 0, open=(0,)),
        p4.Phi4((8, 16, 16), 1 / 6, 0, open=(0, 1, 2)),
    ]
    show("Open axes", HEADER, [row_for(each, p4.exact_log_z(each), 1e-3, 30) for each in theories])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, sextic, strips, bulk, walls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar=f"{{{','.join(parts)}}}")
    for name in parser.parse_args().parts or parts:
        parts[name]()
    finish()
