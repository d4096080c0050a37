"""The default call on large critical lattices, each in a process of its own."""

import argparse
import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure

import phi4nb as p4
from common import check, finish, peak_gigabytes, show
from phi4nb.estimators.flow.source import WeightSource


class Point(NamedTuple):
    theory: p4.Phi4
    most_seconds: float = math.inf
    least_ess: float = 0
    most_error: float = math.inf


def square(side: int) -> p4.Phi4:
    return p4.Phi4((side, side), 0.2705, 0.022)


def cube(side: int) -> p4.Phi4:
    return p4.Phi4((side,) * 3, 0.18755, 1.1)


def hypercube(side: int) -> p4.Phi4:
    return p4.Phi4((side,) * 4, 0.14, 1)


POINTS = [
    Point(square(32), 40, least_ess=0.98),
    Point(square(64), 180, least_ess=0.72, most_error=0.003),
    Point(square(128), 240, least_ess=0.82, most_error=0.003),
    Point(square(256), 420, least_ess=0.40, most_error=0.007),
    Point(square(1024), 1800, most_error=0.1),
    Point(cube(16), 180, least_ess=0.80),
    Point(cube(32), 360, least_ess=0.10, most_error=0.008),
    Point(cube(64), 1800, most_error=0.1),
    Point(hypercube(8), 180, least_ess=0.85),
    Point(hypercube(16), 1200, most_error=0.05),
    Point(p4.Phi4((32, 32), 0.3307, 0.5), 120, least_ess=0.92),
    Point(p4.Phi4((64, 8), 0.27, 0.022), 30, least_ess=0.97),
    Point(square(33)),
    Point(square(100)),
    Point(cube(11)),
]
MOST_GIGABYTES = 3
BULK_PRESSURE = p4.Estimate(0.7107067784, 4e-8)  # of the squares, from tests/data/bulk.csv
ISING_CONSTANT, ISING_KAPPA = 0.6399119, 0.3403005  # the latter for λ = 1, from arXiv:1807.05123
TIME_LIMITS = [
    (square(32), 10),
    (square(128), 10),
    (square(256), 10),
    (square(1024), 10),
    (hypercube(8), 10),
    (cube(11), 10),
    (square(128), 40),
]
FOLDER = Path("out/critical")


def default_call(theory: p4.Phi4) -> dict:
    result = p4.free_energy(theory, seed=0, progress=False)
    gigabytes = peak_gigabytes()
    log_w = WeightSource.of(theory, result.flow).log_weights(256, seed=0)
    print(theory, *result.steps, *result.warnings, flush=True)
    return {
        "log_z": [result.log_z.value, result.log_z.error],
        "method": result.method,
        "reliable": result.reliable,
        "ess": result.ess,
        "var_c": log_w.var(),
        "seconds": result.seconds,
        "gigabytes": gigabytes,
    }


def file_of(theory: p4.Phi4) -> Path:
    return FOLDER / f"{'x'.join(map(str, theory.shape))}-{theory.kappa}.json"


def measured(theory: p4.Phi4) -> dict | None:
    return json.loads(file_of(theory).read_text()) if file_of(theory).exists() else None


def measure(point: Point) -> list:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        run = fresh.submit(default_call, point.theory).result()
    file_of(point.theory).write_text(json.dumps(run))
    log_z = p4.Estimate(*run["log_z"])
    check("reliable", run["reliable"], at_least=1)
    check("ESS", run["ess"], at_least=point.least_ess)
    check("error", log_z.error, at_most=point.most_error)
    check("seconds", run["seconds"], at_most=point.most_seconds)
    check("GB", run["gigabytes"], at_most=MOST_GIGABYTES)
    figures = f"{run['ess']:.3f}", f"{run['var_c']:.2g}", log_z, f"{run['seconds']:.0f} s"
    return [point.theory, run["method"], *figures, f"{run['gigabytes']:.2f}"]


def across_sizes() -> None:
    """The checks between lattices, as far as those have been measured."""
    if run := measured(square(1024)):  # far larger than the correlation length, and symmetric
        gap = p4.Estimate(*run["log_z"]) - 1024**2 * BULK_PRESSURE
        check(f"pull of 1024×1024 against the bulk, {gap}", abs(gap.pull(0)), at_most=4)
    constants = []
    for side in (16, 32):
        if all(runs := [measured(cube(n)) for n in (side, 2 * side)]):
            small, large = (p4.Estimate(*run["log_z"]) for run in runs)
            constants.append((8 * small - large) / 7)
            print(f"(8 ln Z({side}) - ln Z({2 * side}))/7 = {constants[-1]}")
    if len(constants) == 2:
        check("error of the cube's constant", constants[0].error, at_most=0.003)
        check("pull of 64×64×64 against it", abs(constants[1].pull(constants[0])), at_most=4)


def ising_constant() -> None:
    small, large = (p4.free_energy(p4.Phi4((n, n), ISING_KAPPA, 1), seed=n) for n in (32, 64))
    constant = (4 * small.log_z - large.log_z) / 3
    print(f"(4 ln Z(32) - ln Z(64))/3 = {constant}")
    check("both reliable", small.reliable and large.reliable, at_least=1)
    check("error of the Ising constant", constant.error, at_most=0.003)
    check("its pull", abs(constant.pull(ISING_CONSTANT)), at_most=4)


def hopping(phi: torch.Tensor, ndim: int) -> torch.Tensor:
    return sum((phi * phi.roll(1, axis)).flatten(1).sum(1) for axis in range(1, ndim + 1))


def sextic(phi: torch.Tensor) -> torch.Tensor:
    """Near a first-order transition, with three vacua."""
    return (1.2 * phi**2 - 0.2 * phi**4 + 0.03 * phi**6).sum((1, 2)) - 0.48 * hopping(phi, 2)


def o_n(phi: torch.Tensor) -> torch.Tensor:
    """In the broken phase, with a sphere of vacua."""
    length = phi.square().sum(-1)
    return (length + (length - 1) ** 2 / 2).flatten(1).sum(1) - 0.8 * hopping(phi, 3)


def time_limits() -> None:
    calls = [(theory, seconds, {}) for theory, seconds in TIME_LIMITS]
    calls += [(p4.CustomAction(sextic, (16, 16), True), 30, {})]
    calls += [(p4.CustomAction(o_n, (n, n, n), True, n_components=4), 45, {}) for n in (4, 8)]
    calls += [(p4.CustomAction(square(n).action, (n, n), True), 10, {}) for n in (32, 64, 1024)]
    calls += [(square(n), 10, {"dtype": "float64"}) for n in (64, 256)]
    calls += [(square(n), 10, {"observables": "correlation_length"}) for n in (64, 256)]
    for theory, seconds, options in calls:
        result = p4.free_energy(theory, max_seconds=seconds, seed=0, **options)
        verdict = "reliable" if result.reliable else "flagged"
        print(theory, options, result.method, result.log_z, verdict)
        check(f"time ÷ max_seconds = {seconds}", result.seconds / seconds, at_most=1.2)


def plot_scaling() -> None:
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for kind, label in [(square, "squares"), (cube, "cubes"), (hypercube, "four dimensions")]:
        runs = {kind(2**n).n_sites: run for n in range(3, 11) if (run := measured(kind(2**n)))}
        left.loglog(list(runs), [run["var_c"] / sites for sites, run in runs.items()], "o-")
        right.loglog(list(runs), [run["seconds"] for run in runs.values()], "o-", label=label)
    left.set(xlabel="sites", ylabel="Var C a site", ylim=(5e-6, 2e-4))
    right.set(xlabel="sites", ylabel="whole default call (s)", ylim=(30, 4000))
    right.legend(frameon=False)
    figure.savefig(FOLDER / "scaling.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=int, nargs="*", help="positions in the list; all by default")
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows = [measure(POINTS[index]) for index in options.points or range(len(POINTS))]
    show("Critical lattices", ["theory", "method", "ESS", "Var C", "ln Z", "time", "GB"], rows)
    across_sizes()
    plot_scaling()
    if not options.points:
        ising_constant()
        time_limits()
    finish()


if __name__ == "__main__":
    main()
