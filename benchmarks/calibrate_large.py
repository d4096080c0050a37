"""The default call on large lattices across the transition, against tensor networks.

Finished cases are kept, and a second call goes on from them.
"""

import math
import time
import warnings

import numpy as np
import torch

import phi4nb as p4
from common import calibration_cases, check, finish, show
from phi4nb.widgets.curves.critical_line import highest_kappa, transition_of

# The largest come first, so that the workers end together.
COUNTS = {(128, 128): 2, (96, 64): 1, (64, 64): 4, (48, 48): 3, (40, 32): 6, (32, 32): 24}
SHAPES = [shape for shape, count in COUNTS.items() for _ in range(count)]
REFERENCE_SHARE = 0.5  # of the flow's error; the true error of tensors is far below their own


def random_theory(case: int) -> p4.Phi4:
    """Half of them lie where the lattice orders, and half up to five times as far from κ_c."""
    rng = np.random.default_rng([case, 3])
    lam = round(math.exp(rng.uniform(math.log(0.01), math.log(3))), 4)
    theory = p4.Phi4(SHAPES[case % len(SHAPES)], 0.2, lam)
    low, high = transition_of(theory, highest_kappa(theory))
    reach = (high - low) / 2 * (5 if case % 2 else 1)
    return theory.replace(kappa=round((low + high) / 2 + rng.uniform(-reach, reach), 5))


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    theory, start = random_theory(case), time.process_time()
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        ours = p4.free_energy(theory, seed=case, progress=False)
        target = REFERENCE_SHARE * ours.log_z.error
        known = p4.free_energy(theory, "tensor", target_error=target, progress=False)
    return {
        "case": case,
        "theory": str(theory),
        "method": ours.method,
        "reliable": ours.reliable and known.reliable,
        "error": ours.log_z.error,
        "reference_error": known.log_z.error,
        # The reference's error is generous, and would hide a flow's that is too small.
        "pull": (ours.log_z.value - known.log_z.value) / ours.log_z.error,
        "action_pull": ours.mean_action.pull(known.mean_action),
        "cpu_seconds": time.process_time() - start,
    }


def summary_row(cases: list[dict]) -> list:
    pulls = np.array([case["pull"] for case in cases if case["reliable"]])
    figures = np.sqrt(np.mean(pulls**2)), np.abs(pulls).max(initial=0)
    median_error = np.median([case["error"] for case in cases])
    return [len(cases), len(pulls), *(f"{each:.2f}" for each in figures), f"{median_error:.0e}"]


def main() -> None:
    cases, groups = calibration_cases(run_case, "large", len(SHAPES)), {}
    for case in cases:
        groups.setdefault("{}×{}".format(*SHAPES[case["case"] % len(SHAPES)]), []).append(case)
    rows = [[name, *summary_row(group)] for name, group in (groups | {"all": cases}).items()]
    show("Large lattices", ["lattice", "cases", "reliable", "spread", "largest", "error"], rows)
    reliable = [case for case in cases if case["reliable"]]
    pulls = np.array([[case["pull"], case["action_pull"]] for case in reliable])
    check("share that is reliable", len(reliable) / len(cases), at_least=0.9)
    check("spread of the pulls of ln Z", np.sqrt(np.mean(pulls[:, 0] ** 2)), 0.75, 1.25)
    check("largest pull of ln Z or ⟨S⟩", np.abs(pulls).max(), at_most=4)
    check("minutes on two cores", sum(case["cpu_seconds"] for case in cases) / 120, at_most=45)
    finish()


if __name__ == "__main__":
    main()
