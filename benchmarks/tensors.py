"""Tensor networks beside the flow, and the infinite volume."""

import csv
import math
import time
from pathlib import Path

import torch
from critical import ISING_CONSTANT, ISING_KAPPA

import phi4nb as p4
from common import check, peak_gigabytes, run_parts, show

CRITICAL = [((64, 64), 5e-4, 20), ((256, 256), 2e-3, 60), ((100, 150), 2e-3, 60)]
ISING_RATIO = 0.3728849  # θ₃/(θ₂ + θ₃ + θ₄) at τ = i


def lattices() -> None:
    rows = []
    for shape, error, seconds in CRITICAL:
        result = p4.free_energy(p4.Phi4(shape, 0.2705, 0.022), "tensor", target_error=error)
        check(f"error on {shape}", result.log_z.error, at_most=error)
        check("its seconds", result.seconds, at_most=seconds)
        check("reliable", result.reliable, at_least=1)
        rows.append([shape, result.log_z, result.trace[-1][0], f"{result.seconds:.0f} s"])
    check("GB", peak_gigabytes(), at_most=1.5)
    show("Critical lattices", ["lattice", "ln Z", "states", "time"], rows)


def flows() -> None:
    """What the default reaches in the times that the tensors are allowed."""
    for shape, error, seconds in CRITICAL:
        theory = p4.Phi4(shape, 0.2705, 0.022)
        network = p4.free_energy(theory, "tensor", target_error=error)
        flow = p4.free_energy(theory, max_seconds=seconds, seed=0)
        print(theory, network.log_z, flow.log_z, "reliable" if flow.reliable else "flagged")
        check(
            "pull of a reliable flow",
            flow.reliable * abs(flow.log_z.pull(network.log_z)),
            at_most=4,
        )


def bulk() -> None:
    text, rows = (Path(__file__).parents[1] / "tests" / "data" / "bulk.csv").read_text(), []
    for row in (row for row in csv.DictReader(text.splitlines()) if row["n_components"] == "1"):

        def potential(x: torch.Tensor, formula: str = row["potential"]) -> torch.Tensor:
            return eval(formula, {"x": x, "cos": torch.cos})

        start = time.perf_counter()
        found = p4.infinite_volume(p4.ScalarTheory((2, 2), float(row["kappa"]), potential))
        seconds = time.perf_counter() - start
        pull = found.pressure.pull(
            p4.Estimate(float(row["pressure"]), float(row["pressure_error"]))
        )
        check("pull of the pressure", abs(pull), at_most=3)
        check("its seconds", seconds, at_most=5 if row["abs_magnetization"] else 30)
        limits = found.pressure, found.abs_magnetization, found.correlation_length
        rows.append([row["kappa"], row["potential"], *limits, found.reliable, f"{seconds:.1f} s"])
    show("The bulk", ["κ", "V", "pressure", "|M|", "ξ", "reliable", "time"], rows)


def ising() -> None:
    small, large = (p4.free_energy(p4.Phi4((n, n), ISING_KAPPA, 1), "tensor") for n in (32, 64))
    twisted = p4.free_energy(small.theory.replace(antiperiodic=(0,)), "tensor")
    constant, ratio = (4 * small.log_z - large.log_z) / 3, math.e ** (twisted.log_z - small.log_z)
    print(f"(4 ln Z(32) - ln Z(64))/3 = {constant}, and Z_a/Z_p = {ratio} on 32×32")
    check("distance from the Ising constant", abs(constant.value - ISING_CONSTANT), at_most=5e-4)
    check("distance from the Ising ratio", abs(ratio.value - ISING_RATIO), at_most=1e-3)


if __name__ == "__main__":
    run_parts(lattices, bulk, ising, flows)
