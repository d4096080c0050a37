"""Do the error bars of the default method hold? Random theories against exact answers.

Every case has its own seed. Odd cases get a short budget, and even ones the default. A fifth are
own actions with several vacua, and a tenth each have a field or an antiperiodic axis. Finished
cases are kept, and a second call goes on from them.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import phi4nb as p4
from common import check, finish, run_missing, show
from phi4nb.plots.style import STYLES, tidy
from rings import random_ring

KINDS = ("Phi4", "field", "antiperiodic", "long strip", "own action")
SHORT = {"n_samples": 10_000, "max_seconds": 3}


def random_theory(rng: np.random.Generator, widest: int) -> p4.Phi4:
    width, length = int(rng.integers(1, widest + 1)), int(rng.integers(4, 25))
    shape = (2 * length - int(rng.integers(2)),) if width == 1 else (length, width)
    lam = float(np.exp(rng.uniform(np.log(0.02), np.log(5))))
    return p4.Phi4(shape, round(rng.uniform(-0.3, 0.6), 4), round(lam, 4))


def varied(theory: p4.Phi4, kind: str, rng: np.random.Generator) -> p4.Phi4:
    """With a field from where both vacua matter to where one rules, or with a seam."""
    h = round(
        rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.1), np.log(30))) / theory.n_sites, 5
    )
    if kind == "antiperiodic":
        axis = int(rng.integers(theory.ndim))
        return theory.replace(antiperiodic=axis, h=h if rng.random() < 0.25 else 0)
    return theory.replace(h=h) if kind == "field" else theory


def kind_of(case: int) -> str:
    if case % 5 == 4:
        return "own action"
    if case % 20 in (2, 3, 12, 13):
        return "field" if case % 20 < 10 else "antiperiodic"
    return "long strip" if case % 200 in (50, 51) else "Phi4"


def theory_and_answer(case: int) -> tuple[Any, Any, Any]:
    """The theory of a case, with its exact ln Z and ⟨S⟩."""
    rng = np.random.default_rng(case)
    if kind_of(case) == "own action":
        ring = random_ring(rng)
        return ring.theory(), *ring.exact()
    if kind_of(case) == "long strip":
        theory = p4.Phi4(
            (128, 8), round(rng.uniform(0.2, 0.32), 4), round(rng.uniform(0.02, 0.1), 4)
        )
    else:
        widest = 4 if kind_of(case) == "Phi4" else 3  # the others' exact values would take minutes
        theory = varied(random_theory(rng, widest), kind_of(case), rng)
    while True:
        try:
            exact = p4.free_energy(theory, "exact")
            return theory, exact.log_z, exact.mean_action
        except ValueError:  # a wall too dear for the transfer matrix's digits
            theory = theory.replace(kappa=round(0.9 * theory.kappa, 4))


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    return measured(case, kind_of(case), *theory_and_answer(case))


def measured(case: int, kind: str, theory: Any, log_z: Any, mean_action: Any) -> dict:
    budget = SHORT if case % 2 else {}
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        result = p4.free_energy(theory, seed=case, progress=False, **budget)
    facts = ("method", "reliable", "warnings", "steps", "seconds")
    return {
        "case": case,
        "kind": kind,
        "theory": str(theory),
        "budget": "short" if budget else "default",
        "pull": result.log_z.pull(log_z),
        "action_pull": result.mean_action.pull(mean_action),
        "error": result.log_z.error,
        "action_error": result.mean_action.error,
        **{name: getattr(result, name) for name in facts},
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


def summary_row(cases: list[dict]) -> list:
    reliable = [case for case in cases if case["reliable"]]
    pulls = np.array([[case["pull"], case["action_pull"]] for case in reliable]).reshape(-1, 2)
    spreads = ", ".join(f"{spread:.2f}" for spread in np.sqrt(np.mean(pulls**2, axis=0)))
    largest = ", ".join(f"{pull:.1f}" for pull in np.abs(pulls).max(0, initial=0))
    methods = ", ".join(f"{m} {n}" for m, n in Counter(case["method"] for case in cases).items())
    median_error = np.median([case["error"] for case in cases])
    return [len(cases), len(reliable), spreads, largest, f"{median_error:.0e}", methods]


def judge(cases: list[dict], least_reliable: list[tuple], spread_within: float) -> None:
    groups: dict[tuple[str, str], list[dict]] = {}
    for case in cases:
        groups.setdefault((case["kind"], case["budget"]), []).append(case)
    header = ["kind", "budget", "cases", "reliable", "spread: ln Z, ⟨S⟩", "largest", "median error"]
    rows = [[*key, *summary_row(groups[key])] for key in sorted(groups)]
    show("Calibration", [*header, "methods"], rows)
    for label, key in [("ln Z", "pull"), ("⟨S⟩", "action_pull")]:
        pulls = np.array([case[key] for case in cases if case["reliable"]])
        check(f"largest pull of a reliable {label}", np.abs(pulls).max(), at_most=4.5)
        check(f"spread of the pulls of {label}", pulls.std(), 1 - spread_within, 1 + spread_within)
    for label, kinds, least in least_reliable:
        verdicts = [c["reliable"] for kind in kinds for c in groups.get((kind, "default"), [])]
        if verdicts:
            check(f"{label} reliable at the default budget", np.mean(verdicts), at_least=least)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first case's seed")
    parser.add_argument("--only", choices=KINDS, nargs="+", default=KINDS)
    parser.add_argument("--workers", type=int, default=torch.get_num_threads())
    parser.add_argument("--out", type=Path, default=Path("out/calibration"))
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.cases)
    wanted = [case for case in numbers if kind_of(case) in options.only]
    cases = run_missing(run_case, wanted, options.out / "cases.jsonl", options.workers)
    draw(cases, options.out / "pulls.png")
    judge(cases, [("Phi4", KINDS[:-1], 0.98), ("own actions", KINDS[-1:], 0.9)], spread_within=0.07)
    finish()


if __name__ == "__main__":
    main()
