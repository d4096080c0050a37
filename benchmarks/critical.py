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
from phi4nb.support.devices import only_sampling


class Point(NamedTuple):
    theory: p4.Phi4
    most_seconds: float = math.inf
    least_ess: float = 0
    most_error: float = math.inf


def square(side: int) -> p4.Phi4:
    return p4.Phi4((side, side), 0.2705, 0.022)


POINTS = [
    Point(square(32), 60, least_ess=0.92),
    Point(square(64), 180, least_ess=0.72, most_error=0.003),
    Point(square(128), 360, least_ess=0.30, most_error=0.01),
    Point(square(256), 1200, most_error=0.05),
    Point(p4.Phi4((32, 32), 0.3307, 0.5), 120, least_ess=0.92),
    Point(p4.Phi4((64, 8), 0.27, 0.022), 30, least_ess=0.97),
    Point(p4.Phi4((16, 16, 16), 0.18755, 1.1), 240, least_ess=0.30),
    Point(p4.Phi4((8, 8, 8, 8), 0.14, 1), 240, least_ess=0.20),
    Point(square(33)),
    Point(square(48)),
    Point(square(100)),
    Point(p4.Phi4((11, 11, 11), 0.18755, 1.1)),
]
N_SQUARES = 4  # the first points, which the figure shows
MOST_GIGABYTES = 1.5
N_CHAINS, CHAIN_STEPS, SKIPPED_STEPS = 16, 128, 50
LADDER_SITES = 10**9  # in all of a ladder's samples: about ten seconds, after placing the rungs
LEAST_LADDER_SAMPLES = 60_000
ISING_CONSTANT, ISING_KAPPA = 0.6399119, 0.3403005  # the latter for λ = 1, from arXiv:1807.05123
TIME_LIMITS = [
    (square(32), 10),
    (square(128), 10),
    (square(256), 10),
    (square(1024), 10),
    (POINTS[7].theory, 10),
    (POINTS[11].theory, 10),
    (square(128), 40),
]
FOLDER = Path("out/critical")


def c_on_a_chain(flow: p4.Flow) -> torch.Tensor:
    batches, values = p4.hmc_batches(flow.theory), []
    for step in range(SKIPPED_STEPS + CHAIN_STEPS):
        phi = batches(N_CHAINS, 1)
        if step >= SKIPPED_STEPS:
            x = flow.sites.split(phi.float())[0]
            with only_sampling():
                values.append(flow.sites.action(x) + flow.log_density(x))
    return torch.cat(values)


def default_call(theory: p4.Phi4) -> dict:
    result = p4.free_energy(theory, seed=0, progress=False)
    gigabytes, c = peak_gigabytes(), c_on_a_chain(result.flow)
    print(theory, *result.steps, *result.warnings, flush=True)
    return {
        "log_z": [result.log_z.value, result.log_z.error],
        "method": result.method,
        "reliable": result.reliable,
        "ess": result.ess,
        "chain_ess": 1 / (-c - result.log_z.value).exp().mean().item(),
        "var_c": c.var().item(),
        "seconds": result.seconds,
        "gigabytes": gigabytes,
    }


def measure(index: int, with_ladder: bool) -> list:
    point = POINTS[index]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        run = fresh.submit(default_call, point.theory).result()
    (FOLDER / f"{index}.json").write_text(json.dumps(run))
    log_z, ladder = p4.Estimate(*run["log_z"]), None
    check("reliable", run["reliable"], at_least=1)
    check("ESS", run["ess"], at_least=point.least_ess)
    check("error", log_z.error, at_most=point.most_error)
    check("seconds", run["seconds"], at_most=point.most_seconds)
    check("GB", run["gigabytes"], at_most=MOST_GIGABYTES)
    if with_ladder:
        ladder = ladder_log_z(point.theory)
        check("pull", abs(log_z.pull(ladder)), at_most=4)
    ess = f"{run['ess']:.3f} ({run['chain_ess']:.3f})"
    return [
        point.theory,
        run["method"],
        ess,
        log_z,
        ladder,
        f"{run['seconds']:.0f} s",
        f"{run['gigabytes']:.2f}",
    ]


def ladder_log_z(theory: p4.Phi4) -> p4.Estimate:
    n_samples = max(min(400_000, LADDER_SITES // theory.n_sites), LEAST_LADDER_SAMPLES)
    return p4.free_energy(theory, "hmc", n_samples=n_samples, seed=0).log_z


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
    paths = [FOLDER / f"{index}.json" for index in range(N_SQUARES)]
    runs = {
        point.theory: json.loads(path.read_text())
        for point, path in zip(POINTS, paths)
        if path.exists()
    }
    volumes = [theory.n_sites for theory in runs]
    figure = Figure(figsize=(7.5, 3), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.plot(volumes, [1e5 * run["var_c"] / theory.n_sites for theory, run in runs.items()], "o-")
    left.set(ylabel="Var C a site ($10^{-5}$)", ylim=(0, 1.2 * left.get_ylim()[1]))
    right.loglog(volumes, [run["seconds"] for run in runs.values()], "o-")
    right.set(ylabel="whole default call (s)", ylim=(10, 1000))
    for axes in (left, right):
        axes.set(xscale="log", xlabel="sites")
        axes.set_xticks(volumes, [f"{theory.shape[0]}²" for theory in runs])
        axes.set_xticks([], minor=True)
    figure.savefig(FOLDER / "scaling.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=int, nargs="*", help="positions in the list; all by default")
    parser.add_argument(
        "--no-ladder", action="store_true", help="skip the comparison, which is slow"
    )
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows = [measure(index, not options.no_ladder) for index in options.points or range(len(POINTS))]
    show(
        "Critical lattices",
        ["theory", "method", "ESS (on a chain)", "ln Z", "ladder", "time", "GB"],
        rows,
    )
    plot_scaling()
    if not options.points:
        ising_constant()
        time_limits()
    finish()


if __name__ == "__main__":
    main()
