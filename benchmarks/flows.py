"""The default flow at the paper's point: quality, cost, memory, and two other flows beside it."""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch
import zuko

import phi4nb as p4
from common import check, finish, peak_gigabytes, reference, show

TARGETS = {(16, 8): (0.97, 30, 8e-5), (64, 8): (0.90, 90, 1.5e-4)}  # ESS, seconds, error


class RealNVP(p4.Flow):
    """zuko's affine coupling flow, trained by the same loop as ours."""

    training_defaults = {
        "optimizer": "adam",
        "learning_rate": 1e-3,
        "batch_size": 256,
        "path_gradients": False,
    }

    def __init__(self, theory: p4.Phi4) -> None:
        super().__init__(theory)
        torch.manual_seed(0)
        self.network = zuko.flows.RealNVP(theory.n_sites, transforms=4, hidden_features=(128, 128))

    def push(self, noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        x, log_det = self.network.transform().call_and_ladj(noise.float())
        return x, (self.network.base().log_prob(noise.float()) - log_det).double()

    def pull(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        noise = self.network.transform().inv(x.float())
        return noise, self.push(noise)[1]


def sampled(flow: p4.Flow, n_samples: int) -> tuple[p4.FreeEnergy, float]:
    """The result, and the peak memory of the process that made it."""
    result = p4.free_energy(flow.theory, "flow", flow=flow, n_samples=n_samples, seed=0)
    return result, peak_gigabytes()


def in_fresh_process(flow: p4.Flow, n_samples: int) -> tuple[p4.FreeEnergy, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(sampled, flow, n_samples).result()


def headline(shape: tuple[int, ...]) -> tuple[list, list[list]]:
    theory, (least_ess, most_seconds, most_error) = p4.Phi4(shape, 0.3, 0.022), TARGETS[shape]
    flow = p4.train_flow(theory, seed=0)
    seconds = flow.history.seconds[-1]
    (_, small_memory), (result, memory) = (in_fresh_process(flow, n) for n in (560_000, 5_600_000))
    check(f"{theory}: ESS", result.ess, at_least=least_ess)
    check("training seconds", seconds, at_most=most_seconds)
    check("error of ln Z", result.log_z.error, at_most=most_error)
    check("pull of ln Z", abs(result.log_z.pull(reference(theory)[0])), at_most=4)
    check("reliable", result.reliable, at_least=1)
    check("peak GB", memory, at_most=1)
    check("peak memory at 5.6 M over 0.56 M", memory / small_memory, at_most=1.1)

    rivals = {"NICE": p4.NiceFlow(theory), "RealNVP (zuko)": RealNVP(theory)}
    results = {"spectral": result}
    for name, rival in rivals.items():
        p4.train_flow(theory, rival, seed=0, steps=10**6, max_seconds=seconds)
        with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
            results[name] = p4.free_energy(
                theory, "flow", flow=rival, n_samples=100_000, cross_check=False, seed=0
            )
    comparison = [
        [
            shape,
            name,
            f"{seconds:.0f} s",
            f"{r.ess:.2g}",
            f"{r.log_z.error**2 * r.seconds:.1e}",
            f"{r.log_z.pull(reference(theory)[0]):+.1f}",
            r.reliable,
        ]
        for name, r in results.items()
    ]
    row = [
        shape,
        f"{result.ess:.4f}",
        f"{seconds:.0f} s",
        f"{result.log_z.error:.1e}",
        f"{result.seconds:.0f} s",
    ]
    return [*row, f"{small_memory:.2f} / {memory:.2f}"], comparison


def agreement(length: int, kappa: float) -> list:
    theory = p4.Phi4((length, 8), kappa, 0.022)
    result, (log_z, action) = p4.free_energy(theory, seed=0), reference(theory)
    pulls = [
        result.log_z.pull(log_z),
        result.mean_action.pull(action),
        result.entropy.pull(action + log_z),
    ]
    check(f"{theory}: largest pull", max(map(abs, pulls)), at_most=4)
    cells = [
        f"{value} | {pull:+.1f}"
        for value, pull in zip([result.log_z, result.internal_energy, result.entropy], pulls)
    ]
    return [kappa, theory.shape, *cells, result.method, f"{result.seconds:.0f} s"]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    p4.hmc(p4.Phi4((4, 4), 0.1, 0.1), 1000, seed=0)  # compile outside the timings
    rows, comparisons = zip(*map(headline, TARGETS))
    header = [
        "lattice",
        "ESS",
        "training",
        "error at 5.6 M",
        "sampling",
        "GB at 0.56 M / 5.6 M",
    ]
    show("The default flow", header, rows)
    header = ["lattice", "flow", "training", "ESS", "variance × seconds", "pull", "reliable"]
    show("Equal training time", header, [row for table in comparisons for row in table])
    rows = [agreement(length, kappa) for kappa in (0.2, 0.3) for length in (16, 32, 48, 64)]
    show(
        "The default call",
        ["κ", "lattice", "ln Z", "pull", "U", "pull", "H", "pull", "method", "time"],
        rows,
    )
    finish()


if __name__ == "__main__":
    main()
