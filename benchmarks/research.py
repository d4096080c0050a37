"""Studies along a researcher's own family, and a flow from another library."""

import re
import time
from functools import partial
from pathlib import Path

import numpy as np
from replicas import gaussian_log_z, glued

import phi4nb as p4
from common import check, run_parts, show

CRITICAL_BARE_MASS = p4.Estimate(-1.2724682, 4.8e-6)  # at g₀ = 6; arXiv:2512.16536


def critical_mass() -> None:
    point = p4.critical_point(
        family=lambda shape, mass: p4.BareForm(shape, mass, g0=6), bracket=(-3, 0), seed=0
    )
    print(point)
    check("reliable", point.reliable, at_least=1)
    check("seconds", point.seconds, at_most=300)
    check("error of m₀²", point.coupling.error, at_most=2e-4)
    check("pull of m₀²", abs(point.coupling.pull(CRITICAL_BARE_MASS)), at_most=3)


def bare_masses() -> None:
    family, masses = partial(p4.BareForm, (16, 16), g0=6), np.linspace(-1.8, -0.6, 20)
    p4.scan(family, values=[-1.3, -1.2], method="auto", max_seconds=20, seed=0)  # loads the kernels
    singles = [p4.free_energy(family(mass), seed=0) for mass in masses[2::5]]
    start = time.perf_counter()
    scan = p4.scan(family, values=masses, method="auto", seed=0)
    seconds, single = time.perf_counter() - start, np.mean([each.seconds for each in singles])
    pairs = list(zip(singles, scan.results[2::5]))
    rows = [[one.theory, one.log_z, f"{one.seconds:.1f} s", point.log_z] for one, point in pairs]
    show(f"The scan took {seconds:.1f} s", ["theory", "one call", "time", "in the scan"], rows)
    check("20 bare masses over one call", seconds / single, at_most=6)
    check("reliable points", scan.reliable.sum(), at_least=20)
    check("largest pull", max(abs(a.log_z.pull(b.log_z)) for a, b in pairs), at_most=4)


def renyi_entropy() -> None:
    for mass in (0.2, 0.5):
        family, start = partial(glued, 8, 8, mass), time.perf_counter()
        scan = p4.scan(family, values=[0, 1], max_seconds=60, seed=0)
        entropy, seconds = scan[0].log_z - scan[1].log_z, time.perf_counter() - start
        exact = gaussian_log_z(family(0)) - gaussian_log_z(family(1))
        print(f"mass {mass}: S₂ = {entropy}, exactly {exact:.5f}; ln Z = {scan[0].log_z}")
        check("reliable", scan.reliable.all(), at_least=1)
        check("seconds", seconds, at_most=60)
        check("relative error", entropy.error / exact, at_most=0.01)
        check("pull", abs(entropy.pull(exact)), at_most=3)
    scan = p4.scan(partial(glued, 8, 8, 0.2, quartic=0.05), values=[0, 1], max_seconds=60, seed=0)
    print(f"with 0.05 φ⁴, where no map is perfect: S₂ = {scan[0].log_z - scan[1].log_z}")


def zuko_page() -> None:
    page = (Path(__file__).parents[1] / "docs" / "own-flows.md").read_text()
    code, names, start = re.findall(r"```python\n(.*?)```", page, re.S)[0], {}, time.perf_counter()
    exec(code, names)
    result = names["result"]
    print(f"{time.perf_counter() - start:.0f} s")
    check("lines", len(code.splitlines()), at_most=14)
    check("reliable", result.reliable, at_least=1)
    check("pull", abs(result.log_z.pull(p4.exact_log_z(result.theory))), at_most=4)


if __name__ == "__main__":
    run_parts(critical_mass, bare_masses, renyi_entropy, zuko_page)
