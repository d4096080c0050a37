"""The calibration of `calibrate.py` for O(N) fields: rings, free fields and lone sites.

Odd cases get a short budget, and even ones the default. Periodic rings also get a chain, for
their mass and their helicity modulus. Finished cases are kept, and a second call goes on from them.
"""

import itertools
import math
import warnings

import numpy as np
import torch
from calibrate import judge, measured

import phi4nb as p4
from common import calibration_cases, check, finish
from phi4nb.theory.exact.rings import Ring, sectors_of

KINDS = ("ring", "ring in a field", "ring with a seam", "sextic ring", "free or lone")
N_NODES, N_DEGREES = 50, 20  # far sharper than a chain


def random_theory(case: int) -> p4.ScalarTheory:
    rng, kind = np.random.default_rng([case, 4]), KINDS[case % len(KINDS)]
    n, lam = int(rng.choice([2, 2, 2, 3, 4, 4, 8])), math.exp(rng.uniform(math.log(0.05), 1.5))
    shape, potential = (int(rng.integers(4, 41)),), {2: 1 - 2 * lam, 4: lam}
    kappa, options = rng.uniform(0.2, 1.2) * rng.choice([1, -1], p=[0.85, 0.15]), {}
    if kind == "ring in a field" or rng.random() < 0.15:
        options["h"] = rng.choice([1, -1]) * 10 ** rng.uniform(-2, -0.3)
    if kind == "ring with a seam":
        options[rng.choice(["open", "antiperiodic"])] = (0,)
    if kind == "sextic ring":
        potential = {2: rng.uniform(0, 2), 4: rng.uniform(-0.5, 0.2), 6: rng.uniform(0.03, 0.2)}
    if kind == "free or lone":
        shape = tuple(rng.integers(2, 7, rng.integers(2, 4)))
        kappa = 0 if rng.random() < 0.3 else (1 - 10 ** rng.uniform(-2, -0.3)) / (2 * len(shape))
        potential = {2: 1} if kappa else potential
    return p4.ScalarTheory(shape, round(kappa, 4), potential, n_components=n, **options)


def exact_on_a_ring(theory: p4.ScalarTheory) -> dict[str, float]:
    """The gap to the first sector beyond the vacuum's, and Υ from the angular momentum."""
    ring, n = Ring(theory, N_NODES), theory.n_components
    sectors = list(itertools.islice(sectors_of(n, theory.h != 0, N_DEGREES), 2 if theory.h else 40))
    levels = np.array([np.linalg.eigvalsh(ring.transfer(each, ring.kappa)) for each in sectors])
    tops = np.abs(levels).max(1)
    found = {"mass": math.log(tops[0] / tops[1])}
    if not theory.h:
        shares = [each.copies for each in sectors] * ((levels / tops[0]) ** ring.length).sum(1)
        degrees = np.arange(len(sectors))
        casimir = shares @ (degrees * (degrees + n - 2)) / shares.sum()
        found["helicity_modulus"] = ring.length * casimir / math.comb(n, 2)
    return found


def chain_pulls(theory: p4.ScalarTheory, seed: int) -> dict[str, float | None]:
    """None stands for a result that is flagged or refused."""
    chain, pulls = p4.hmc(theory, 6000, seed=seed, cluster=True, keep_fields=3, threads=1), {}
    for name, exact in exact_on_a_ring(theory).items():
        try:
            found = p4.mass(chain) if name == "mass" else chain.estimate(name)
            pulls[name] = found.pull(exact) if found.reliable else None
        except ValueError:
            pulls[name] = None
    return pulls


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    theory = random_theory(case)
    exact = p4.free_energy(theory, "exact", progress=False)
    found = measured(case, KINDS[case % len(KINDS)], theory, exact.log_z, exact.mean_action)
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        is_a_ring = theory.ndim == 1 and theory.lattice.is_plain
        return found | {"others": chain_pulls(theory, case) if is_a_ring else {}}


def main() -> None:
    cases = calibration_cases(run_case, "vectors", 100)
    judge(cases, [("all kinds", KINDS, 0.9)], spread_within=0.21)  # three times what chance gives
    for name in ("mass", "helicity_modulus"):
        tried = [case["others"][name] for case in cases if name in case["others"]]
        pulls = np.array([pull for pull in tried if pull is not None])
        print(f"{name}: {len(pulls)} of {len(tried)} reliable, with a spread of {pulls.std():.2f}")
        check("the largest pull", np.abs(pulls).max(), at_most=4.5)
    finish()


if __name__ == "__main__":
    main()
