"""The calibration of `calibrate.py` for other potentials, a κ for each axis, and open axes.

Odd cases get a short budget, and even ones the default. Finished cases are kept, and a second
call goes on from them.
"""

import math
from typing import Any

import numpy as np
import torch
from calibrate import judge, measured

import phi4nb as p4
from common import calibration_cases, finish

KINDS = ("sextic", "three wells", "lopsided", "periodic term", "quartic")


def random_potential(kind: str, rng: np.random.Generator) -> Any:
    def between(low: float, high: float) -> float:
        return round(math.exp(rng.uniform(math.log(low), math.log(high))), 4)

    if kind == "sextic":
        return {2: rng.uniform(-0.5, 1.5), 4: rng.uniform(-0.3, 0.3), 6: between(0.02, 0.3)}
    if kind == "three wells":  # c φ² (φ² - v²)² with this barrier, and the outer wells raised
        v, barrier, raised = between(1.2, 2.5), between(1, 8), rng.uniform(0, 4)
        c = 27 / 4 * barrier / v**6
        return {2: c * v**4 + raised / v**2, 4: -2 * c * v**2, 6: c}
    if kind == "lopsided":
        lam = between(0.05, 2)
        return {1: rng.uniform(-0.3, 0.3), 2: 1 - 2 * lam, 3: lam * rng.uniform(-0.6, 0.6), 4: lam}
    if kind == "periodic term":
        depth, rate, phase = between(0.3, 4), between(1.5, 5), rng.choice([0, math.pi, 1])
        return lambda x: x**2 + 0.02 * x**4 - depth * torch.cos(rate * x + phase)
    lam = between(0.02, 3)
    return {2: 1 - 2 * lam, 4: lam}


def random_theory(case: int) -> p4.ScalarTheory:
    rng, kind = np.random.default_rng([case, 2]), KINDS[case % len(KINDS)]
    width, length = int(rng.choice([1, 2, 2, 3])), int(rng.integers(4, 21))
    shape = (2 * length,) if width == 1 else (length, width)
    kappa = rng.uniform(-0.25, 0.5) * np.ones(len(shape))
    seams = rng.choice([1, 1, 1, 0, 0, -1], len(shape))
    if rng.random() < 0.4 or (kind == "quartic" and seams.all()):
        kappa *= rng.uniform(-0.3, 1.5, len(shape))
    h = rng.uniform(-3, 3) / math.prod(shape) if rng.random() < 0.2 else 0
    axes = (np.flatnonzero(seams == seam) for seam in (-1, 0))
    return p4.ScalarTheory(shape, kappa.round(4), random_potential(kind, rng), h, *axes)


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    theory = random_theory(case)
    while True:
        try:
            exact = p4.free_energy(theory, "exact", progress=False)
            return measured(case, KINDS[case % len(KINDS)], theory, exact.log_z, exact.mean_action)
        except ValueError as error:
            if "digits" not in str(error):
                raise
            theory = theory.replace(kappa=0.8 * np.array(theory.kappa))  # the wall was too dear


def main() -> None:
    cases = calibration_cases(run_case, "family", 200)
    judge(cases, [("all kinds", KINDS, 0.9)], spread_within=0.15)  # three times what chance gives
    finish()


if __name__ == "__main__":
    main()
