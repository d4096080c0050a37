"""What the benchmarks share: reference values, tables and targets."""

import argparse
import csv
import json
import math
import multiprocessing
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import phi4nb as p4

_missed: list[str] = []


def reference(theory: p4.Phi4) -> tuple[p4.Estimate, p4.Estimate | None]:
    """ln Z and ⟨S⟩ from the independent calculation that the tests use."""
    path = Path(__file__).parents[1] / "tests" / "data" / "exact_log_z.csv"
    for row in csv.DictReader(path.read_text().splitlines()):
        shape = int(row["n_l"]), int(row["n_t"])
        if p4.Phi4(shape, float(row["kappa"]), float(row["lambda"])) == theory:
            mean = row["mean_action"] and p4.Estimate(
                float(row["mean_action"]), theory.n_sites / 64_000
            )
            return p4.Estimate(float(row["log_z"]), float(row["log_z_error"])), mean or None
    raise KeyError(theory)


def best_time(function: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest of several runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def peak_gigabytes() -> float:
    """The largest resident memory of this process so far (Linux)."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def run_missing(
    run_case: Callable[[int], dict], wanted: list[int], log: Path, n_workers: int
) -> list[dict]:
    """All `wanted` cases: from `log` if they are there, and otherwise run and added to it."""
    log.parent.mkdir(parents=True, exist_ok=True)
    lines = log.read_text().splitlines(keepends=True) if log.exists() else []
    lines = [line for line in lines if line.endswith("\n")]  # a crash may cut the last one short
    log.write_text("".join(lines))
    done = {case["case"]: case for case in map(json.loads, lines)}
    pool = ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn"))
    try:
        running = [pool.submit(run_case, case) for case in wanted if case not in done]
        for future in as_completed(running):
            case = future.result()
            done[case["case"]] = case
            with log.open("a") as stream:
                print(json.dumps(case), file=stream)
    finally:
        pool.shutdown(cancel_futures=True)
    return [done[case] for case in wanted]


def calibration_cases(run_case: Callable[[int], dict], name: str, usual_count: int) -> list[dict]:
    """The cases that the command line asks for."""
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--cases", type=int, default=usual_count)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/calibration"))
    options = parser.parse_args()
    wanted = list(range(options.first, options.first + options.cases))
    return run_missing(run_case, wanted, options.out / f"{name}.jsonl", options.workers)


def run_parts(*parts: Callable[[], None]) -> None:
    """Run those that the command line names, or all, and `finish`."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--parts", nargs="+", choices=by_name, default=by_name)
    for name in parser.parse_args().parts:
        by_name[name]()
    finish()


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n## {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)


def check(name: str, value: float, at_least: float = -math.inf, at_most: float = math.inf) -> None:
    """Print a figure beside its target."""
    met = at_least <= value <= at_most
    bounds = [
        f"{sign} {bound:g}"
        for sign, bound in [("≥", at_least), ("≤", at_most)]
        if math.isfinite(bound)
    ]
    print(f"{'ok    ' if met else 'MISSED'} {name}: {value:.3g}", *bounds, sep="  ", flush=True)
    if not met:
        _missed.append(name)


def finish() -> None:
    sys.exit(f"missed: {'; '.join(_missed)}" if _missed else 0)
