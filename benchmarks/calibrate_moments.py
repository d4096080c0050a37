"""The estimator that needs no overlap, on known answers and with flows that are poor on purpose.

Each flow is a spectral one for another theory. Finished cases are kept, and a second call goes on
from them.
"""

import csv
import math
import warnings
from pathlib import Path

import numpy as np
import torch

import phi4nb as p4
from common import calibration_cases, check, finish, show

Case = tuple[p4.Phi4, p4.Phi4, p4.Estimate | None]  # the theory, the flow's, and any outside ln Z
N_SAMPLES, TRAINING_STEPS = 4096, 15


def between(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def free_field(rng: np.random.Generator, mass: float) -> p4.Phi4:
    shape = [(48, 48), (64, 32), (12, 12, 12), (6, 6, 6, 6)][rng.integers(4)]
    return p4.Phi4(shape, 1 / (2 * len(shape) + mass**2), 0)


def ordered_strip(rng: np.random.Generator) -> p4.Phi4:
    shape = 2 * int(rng.integers(16, 64)), 2
    return p4.Phi4(shape, rng.uniform(0.5, 0.8), between(rng, 0.1, 0.6))


def small_errors(rng: np.random.Generator) -> Case:
    theory = free_field(rng, between(rng, 1, 3))
    return theory, theory.replace(kappa=theory.kappa * rng.uniform(0, 0.6)), None


def bulk(rng: np.random.Generator) -> Case:
    """The rows of φ⁴ whose correlation length is far below the extent."""
    lines = (Path(__file__).parents[1] / "tests" / "data" / "bulk.csv").read_text().splitlines()
    kappa = rng.choice(["0.26", "0.3"])
    (row,) = (r for r in csv.DictReader(lines) if r["kappa"] == kappa and "0.022" in r["potential"])
    theory = p4.Phi4((64, 64), float(kappa), 0.022)
    pressure = p4.Estimate(float(row["pressure"]), float(row["pressure_error"]))
    log_z = theory.n_sites * pressure + math.log(2) * (float(row["abs_magnetization"]) > 0)
    away_from_the_transition = math.copysign(between(rng, 0.003, 0.03), theory.kappa - 0.27)
    return theory, theory.replace(kappa=theory.kappa + away_from_the_transition), log_z


def long_waves(rng: np.random.Generator) -> Case:
    theory = free_field(rng, mass := between(rng, 0.03, 0.3))
    heavier = mass * between(rng, 1.5, 10)
    return theory, theory.replace(kappa=1 / (2 * theory.ndim + heavier**2)), None


def one_vacuum(rng: np.random.Generator) -> Case:
    theory = ordered_strip(rng)
    other_kappa = theory.kappa * rng.uniform(1, 1.2)
    return theory, theory.replace(h=between(rng, 0.5, 20) / theory.n_sites, kappa=other_kappa), None


def wall(rng: np.random.Generator) -> Case:
    theory = p4.Phi4(
        (2 * int(rng.integers(8, 64)), 2), rng.uniform(0.4, 0.55), between(rng, 0.1, 0.6)
    )
    pair = [theory, theory.replace(antiperiodic=(0,))]
    return *(pair if rng.random() < 0.5 else pair[::-1]), None


def heavy_tail(rng: np.random.Generator) -> Case:
    theory = p4.Phi4(
        (2 * int(rng.integers(30, 300)), 2), rng.uniform(0.1, 0.24), between(rng, 0.02, 0.5)
    )
    return theory, theory.replace(lam=0), None


def first_order(rng: np.random.Generator) -> Case:
    """Three wells. The flow's theory favours the middle one, or the outer two."""

    def with_outer_wells_at(height: float) -> p4.ScalarTheory:
        powers = {2: c * v**4 + height / v**2 + 4 * kappa, 4: -2 * c * v**2, 6: c}
        return p4.ScalarTheory(shape, kappa, powers)

    shape, v, kappa = (
        (2 * int(rng.integers(4, 30)), 2),
        between(rng, 1.5, 2.5),
        rng.uniform(0.2, 0.5),
    )
    c = 27 / 4 * between(rng, 1, 4) / v**6
    return (
        with_outer_wells_at(rng.uniform(-0.6, 0)),
        with_outer_wells_at(rng.choice([-1, 0.5])),
        None,
    )


KINDS = (small_errors, bulk, long_waves, one_vacuum, wall, heavy_tail, first_order)


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    kind = KINDS[case % len(KINDS)]
    theory, other, known = kind(np.random.default_rng([case, 3]))
    known = known or p4.exact_log_z(theory, progress=False)
    flow = p4.train_flow(other, steps=TRAINING_STEPS, batch_size=64, seed=case, progress=False)
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        options = {"flow": flow, "n_samples": N_SAMPLES, "seed": case, "progress": False}
        result = p4.free_energy(theory, "moments", **options)
    low, high = result.bounds
    return {
        "case": case,
        "kind": kind.__name__.replace("_", " "),
        "theory": str(theory),
        "pull": result.log_z.pull(known),
        "error": result.log_z.error,
        "width": (high - low).value,
        "beyond_bounds": max(low.pull(known), -high.pull(known)),
        "reliable": result.reliable,
        "warnings": result.warnings,
    }


def summary_row(cases: list[dict]) -> list:
    reliable = [case for case in cases if case["reliable"]]
    groups = reliable, [case for case in cases if not case["reliable"]]
    largest = [f"{max(abs(c['pull']) for c in group):.1f}" if group else "" for group in groups]
    widths = [case["width"] for case in cases]
    error = f"{np.median([case['error'] for case in reliable]):.1g}" if reliable else ""
    return [len(cases), f"{min(widths):.2g} to {max(widths):.2g}", len(reliable), error, *largest]


def main() -> None:
    cases = calibration_cases(run_case, "moments", 140)
    kinds = dict.fromkeys(case["kind"] for case in cases)
    rows = [[kind, *summary_row([c for c in cases if c["kind"] == kind])] for kind in kinds]
    header = ["flow", "cases", "m₁ − m₀", "reliable", "median error", "largest pull", "if flagged"]
    show("Moments", header, rows)
    pulls = [abs(case["pull"]) for case in cases if case["reliable"]]
    check("largest pull of a reliable ln Z", max(pulls), at_most=4.5)
    check("errors beyond a bound", max(case["beyond_bounds"] for case in cases), at_most=4.5)
    finish()


if __name__ == "__main__":
    main()
