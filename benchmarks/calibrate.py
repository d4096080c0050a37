"""Do the error bars of the default method hold? Random theories against exact answers.

Every case has its own seed. Odd cases get a short budget, and even ones the default.
"""

import argparse
import json
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import phi4nb as p4
from common import check, finish, show
from phi4nb.plots.style import STYLES, tidy

SHORT = {"n_samples": 10_000, "max_seconds": 3}


def random_theory(rng: np.random.Generator) -> p4.Phi4:
    width, length = int(rng.integers(1, 5)), int(rng.integers(4, 25))
    shape = (2 * length - int(rng.integers(2)),) if width == 1 else (length, width)
    lam = float(np.exp(rng.uniform(np.log(0.02), np.log(5))))
    return p4.Phi4(shape, round(rng.uniform(-0.3, 0.6), 4), round(lam, 4))


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    theory, budget = random_theory(np.random.default_rng(case)), SHORT if case % 2 else {}
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        result = p4.free_energy(theory, seed=case, progress=False, **budget)
    return {
        "case": case,
        "theory": str(theory),
        "budget": "short" if budget else "default",
        "pull": result.log_z.pull(p4.exact_log_z(theory)),
        "error": result.log_z.error,
        **{name: getattr(result, name) for name in ("method", "reliable", "warnings", "seconds")},
    }


def draw(cases: list[dict], path: Path) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax, edges = tidy(figure.subplots()), np.arange(-4.75, 5, 0.5)
    pulls = {
        budget: [case["pull"] for case in cases if case["reliable"] and case["budget"] == budget]
        for budget in ("default", "short")
    }
    colours = [STYLES["flow"]["color"], STYLES["reverse"]["color"]]
    labels = [f"{budget} budget ({len(values)})" for budget, values in pulls.items()]
    ax.hist(list(pulls.values()), edges, stacked=True, color=colours, label=labels, rwidth=0.92)
    x, total = np.linspace(-4.5, 4.5, 200), sum(map(len, pulls.values()))
    ax.plot(x, total * 0.5 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k", label="unit normal")
    ax.set(xlabel=r"($\ln Z$ $-$ exact) / error", ylabel="results marked reliable")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--workers", type=int, default=torch.get_num_threads())
    parser.add_argument("--out", type=Path, default=Path("out/calibration"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    cases, context = [], multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(options.workers, context) as pool,
        (options.out / "cases.jsonl").open("w") as log,
    ):
        for case in pool.map(run_case, range(options.first, options.first + options.cases)):
            cases.append(case)
            print(json.dumps(case), file=log, flush=True)
    draw(cases, options.out / "pulls.png")

    rows = []
    for budget in ("default", "short"):
        chosen = [case for case in cases if case["budget"] == budget]
        pulls = np.array([case["pull"] for case in chosen if case["reliable"]])
        methods = dict(zip(*np.unique([case["method"] for case in chosen], return_counts=True)))
        rows.append(
            [budget, len(chosen), len(pulls), f"{pulls.mean():+.2f}", f"{pulls.std():.2f}",
             f"{np.abs(pulls).max():.1f}", f"{np.median([c['error'] for c in chosen]):.1e}",
             ", ".join(f"{name} {count}" for name, count in methods.items())]
        )  # fmt: skip
    header = ["budget", "cases", "reliable", "mean pull", "spread", "largest", "median error"]
    show("Calibration", [*header, "methods"], rows)
    pulls = np.array([case["pull"] for case in cases if case["reliable"]])
    check("largest pull of a reliable result", np.abs(pulls).max(), at_most=4.5)
    check("spread of the pulls", pulls.std(), at_least=0.85, at_most=1.2)
    check("reliable at the default budget", rows[0][2] / rows[0][1], at_least=0.95)
    finish()


if __name__ == "__main__":
    main()
