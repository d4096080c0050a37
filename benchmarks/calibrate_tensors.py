"""Whether the errors of tensor networks cover the truth, on free fields and exact strips.

`method="tensor"` would hand these to their exact solutions, so the network is called directly.
"""

import numpy as np

import phi4nb as p4
from common import calibration_cases, check, finish, show
from phi4nb.estimators.tensor import result_of
from phi4nb.support.budget import Budget
from phi4nb.support.seeds import numpy_generator
from phi4nb.theory.exact.solutions import exact_mean_action
from phi4nb.theory.scalar import with_coupling
from phi4nb.theory.tensors.series import Series, converged

SEXTIC, TILTED = {2: 1.2, 4: -0.2, 6: 0.03}, {2: 0.8, 3: 0.02, 4: 0.1}
OBSERVABLES = ["magnetization", "two_point_susceptibility", "binder_cumulant", "specific_heat"]
MOST_STATES = (16, 20)  # the errors must hold wherever the series is stopped


def boundaries(rng: np.random.Generator) -> dict:
    kinds = rng.choice(["periodic", "antiperiodic", "open"], 2, p=[0.7, 0.15, 0.15])
    return {name: tuple(np.flatnonzero(kinds == name)) for name in ("antiperiodic", "open")}


def kappas(rng: np.random.Generator, mean: float) -> tuple[float, float]:
    skew, signs = rng.choice([0, 0, rng.uniform(-0.6, 0.6)]), rng.choice([1, -1], 2, p=[0.9, 0.1])
    return tuple(mean * signs * (1 + skew * np.array([1, -1])))


def free_field(rng: np.random.Generator) -> p4.Phi4:
    shape = np.exp(rng.uniform(np.log(5), np.log(150), 2)).astype(int)
    kappa = 0.25 - 10 ** rng.uniform(-2.5, -0.8)
    return p4.Phi4(shape, kappas(rng, kappa), 0, rng.choice([0, 0, 0.02]), **boundaries(rng))


def strip(rng: np.random.Generator) -> p4.ScalarTheory:
    length, lam = rng.integers(8, 70), rng.choice([0.022, 0.1, 0.5, 1, 3])
    quartic = {2: 1 - 2 * lam, 4: lam}
    if rng.random() < 0.3:  # only a plain theory can be so wide
        return p4.ScalarTheory((length, rng.integers(5, 9)), rng.uniform(0.2, 0.36), quartic)
    potential = rng.choice([quartic, quartic, SEXTIC, TILTED])
    shape, kappa = (
        rng.permutation([length, rng.integers(2, 5)]),
        kappas(rng, rng.uniform(0.15, 0.33)),
    )
    return p4.ScalarTheory(shape, kappa, potential, rng.choice([0, 0.05]), **boundaries(rng))


def free_observables(theory: p4.Phi4) -> dict[str, float]:
    """ln Z is a parabola in h, and nearly one in κ over a small step."""
    n_sites, kappa, step = theory.n_sites, theory.couplings["kappa"], 1e-4

    def log_z(name: str, value: float) -> float:
        return p4.exact_log_z(with_coupling(theory, name, value)).value

    variance = 2 * (log_z("h", 1) - log_z("h", 0)) / n_sites**2
    mean = theory.h * variance * n_sites
    second, fourth = variance + mean**2, 3 * variance**2 + 6 * variance * mean**2 + mean**4
    bend = np.diff([log_z("kappa", kappa * (1 + n * step)) for n in (-1, 0, 1)], 2)[0] / step**2
    found = mean, n_sites * second, 1 - fourth / (3 * second**2), bend / n_sites
    return dict(zip(OBSERVABLES, found))


def run_case(case: int) -> dict:
    rng = numpy_generator(case)
    theory = strip(rng) if case % 2 else free_field(rng)
    exact = {"log_z": p4.exact_log_z(theory), "mean_action": exact_mean_action(theory)}
    names = OBSERVABLES if case % 4 == 0 else []
    exact |= free_observables(theory) if names else {}
    result = result_of(converged(Series(theory, names), Budget(), rng.choice(MOST_STATES)))
    found = {"log_z": result.log_z, "mean_action": result.mean_action, **result.observables}
    trusted = [name for name in found if result.reliable and getattr(found[name], "reliable", True)]
    return {
        "case": case,
        "theory": str(theory),
        "states": result.trace[-1][0],
        "errors": {name: found[name].error for name in found},
        "pulls": {name: found[name].pull(exact[name]) for name in trusted},
    }


def main() -> None:
    cases, rows = calibration_cases(run_case, "tensors", 100), []
    for name in ["log_z", "mean_action", *OBSERVABLES]:
        pulls = np.abs([case["pulls"][name] for case in cases if name in case["pulls"]])
        errors = [case["errors"][name] for case in cases if name in case["errors"]]
        figures = f"{np.median(errors):.1e}", f"{np.mean(pulls < 1):.0%}", f"{pulls.max():.1f}"
        rows.append([name, len(errors), len(pulls), *figures])
        check(f"largest pull of {name}", pulls.max(), at_most=3)
    header = ["quantity", "cases", "reliable", "median error", "within one error", "largest pull"]
    show("Tensor networks", header, rows)
    finish()


if __name__ == "__main__":
    main()
