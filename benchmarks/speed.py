"""The cost of sampling, of sharing the cores, of a sharp entropy and of a whole curve."""

import argparse
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import numpy as np
import torch

import phi4nb as p4
from common import best_time, check, finish, reference, show
from phi4nb.estimators.flow.source import WeightSource

PAPER_POINT = p4.Phi4((16, 8), 0.3, 0.022)
SITES_TO_TIME = 2 * 10**8  # some seconds


def seconds_per_weight(flow: p4.Flow, threads: int) -> float:
    n, before = SITES_TO_TIME // flow.theory.n_sites, torch.get_num_threads()
    torch.set_num_threads(threads)
    options = {"flow": flow, "n_samples": n, "cross_check": False, "seed": 0}
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        seconds = best_time(lambda: p4.free_energy(flow.theory, "flow", **options), repeats=2)
    torch.set_num_threads(before)
    return seconds / n


def weights() -> None:
    """A weight costs the same whether or not the flow is trained."""
    rows = []
    for build, shape, most in [
        (p4.SpectralFlow, (16, 8), 3),
        (p4.SpectralFlow, (64, 8), 3),
        (p4.MultiscaleFlow, (32, 32), 15),
        (p4.MultiscaleFlow, (128, 128), 15),
    ]:
        flow = build(PAPER_POINT.replace(shape=shape))
        n_fields = 2**19 // flow.theory.n_sites
        normal = best_time(lambda n=n_fields, s=shape: torch.randn(n, *s), repeats=20) / n_fields
        one, two = (seconds_per_weight(flow, threads) for threads in (1, 2))
        check(f"{flow.architecture} weight over torch.randn, {shape}", two / normal, at_most=most)
        check("two cores against one", one / two, at_least=1.7)
        figures = [two * 1e9 / flow.theory.n_sites, two / normal, one / two]
        rows.append([flow.architecture, shape, *(f"{figure:.2f}" for figure in figures)])
    show("Weights", ["flow", "lattice", "ns a site", "÷ randn", "two cores against one"], rows)


def timed_default_call(start_together: Any) -> float:
    p4.free_energy(PAPER_POINT, max_seconds=0.5, n_samples=1000)  # loads the kernels
    start_together.wait()
    return p4.free_energy(PAPER_POINT, seed=0).seconds


def two_at_once(environment: dict[str, str]) -> float:
    spawn = multiprocessing.get_context("spawn")
    with (
        mock.patch.dict(os.environ, environment),
        spawn.Manager() as manager,
        ProcessPoolExecutor(2, spawn, warnings.simplefilter, ("ignore",)) as pool,
    ):
        return max(pool.map(timed_default_call, [manager.Barrier(2)] * 2))


def sharing() -> None:
    # One pair scatters by a tenth. They take turns, so that a slow spell of the machine hits both.
    pairs = [(two_at_once({}), two_at_once({"OMP_NUM_THREADS": "1"})) for _ in range(5)]
    as_they_come, single = np.median(pairs, axis=0)
    print(f"two default calls at once: {as_they_come:.1f} s; single-threaded: {single:.1f} s")
    check("their ratio", as_they_come / single, at_most=1.2)


def entropy() -> None:
    options = {"flow": p4.train_flow(PAPER_POINT, seed=0), "n_samples": 10**6, "seed": 0}

    def measure() -> tuple[p4.Estimate, float]:
        results = [p4.free_energy(PAPER_POINT, "flow", **options) for _ in range(3)]
        return results[0].entropy, min(result.seconds for result in results)

    sharp, seconds = measure()
    with mock.patch.object(WeightSource, "sharpened", lambda source, seed: source):
        plain, plain_seconds = measure()
    print(f"H = {sharp} in {seconds:.2f} s; without controls {plain} in {plain_seconds:.2f} s")
    check("error of H", sharp.error, at_most=2e-3)
    check("time with control variates over without", seconds / plain_seconds, at_most=2)
    check("pull of H", abs(sharp.pull(sum(reference(PAPER_POINT)))), at_most=4)


def curve() -> None:
    single = np.mean([p4.free_energy(PAPER_POINT, seed=seed).seconds for seed in range(4)])
    start = time.perf_counter()
    scan = p4.scan(PAPER_POINT, np.linspace(0.1, 0.33, 30), "flow", seed=0)
    seconds, between = time.perf_counter() - start, scan.at(0.27)
    n_bridged = sum(result.method == "bridge" for result in scan)
    print(f"one call: {single:.1f} s; 30 κ: {seconds:.1f} s; one more: {between.seconds:.1f} s")
    print(f"{len(scan.anchors)} anchors, {n_bridged} points by the bridge")
    check("30 κ over one default call", seconds / single, at_most=5)
    check("reliable points", scan.reliable.sum(), at_least=30)
    check("largest error of ln Z", scan.log_z.error.max(), at_most=1e-3)
    check("pull at κ = 0.27", abs(between.log_z.pull(reference(between.theory)[0])), at_most=4)


def papers_lattices() -> None:
    theories = [PAPER_POINT.replace(shape=(length, 8)) for length in (16, 32, 48, 64)]
    results = [p4.free_energy(theory, n_samples=5_600_000, seed=0) for theory in theories]
    pulls = [result.log_z.pull(reference(result.theory)[0]) for result in results]
    rows = [
        [r.theory.shape, r.log_z, f"{pull:+.1f}", r.entropy, r.method, f"{r.seconds:.0f} s"]
        for r, pull in zip(results, pulls)
    ]
    show("5.6 M samples, training included", ["lattice", "ln Z", "pull", "H", "by", "time"], rows)
    check("seconds for all four", sum(result.seconds for result in results), at_most=90)
    check("largest pull", max(map(abs, pulls)), at_most=4)


def main() -> None:
    parts = {f.__name__: f for f in (weights, sharing, entropy, curve, papers_lattices)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    chosen = parser.parse_args().only
    with warnings.catch_warnings(action="ignore"):  # load the kernels outside the timings
        p4.free_energy(PAPER_POINT, max_seconds=0.5, n_samples=1000, observables="magnetization")
    for name in chosen:
        parts[name]()
    finish()


if __name__ == "__main__":
    main()
