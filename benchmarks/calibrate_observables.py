"""Do the errors and verdicts of observables and masses hold? Random strips against exact answers.

The cases lie in both phases and between them, on short and long time extents, with and without a
weak field, and a seventh have κ < 0. They take turns among the ways to sample. Finished cases are
kept, and a second call goes on from them.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch

import phi4nb as p4
from common import calibration_cases, check, finish, show
from strips import Strip

SOURCES = ("cluster chain", "hmc", "plain chain", "default", "ensemble", "bridge")
PHASES = {"symmetric": (0.45, 0.92), "crossover": (0.92, 1.2), "broken": (1.2, 1.7)}
NAMES = [
    "magnetization", "abs_magnetization", "susceptibility", "two_point_susceptibility",
    "binder_cumulant", "specific_heat", "correlator", "propagator", "correlation_length",
]  # fmt: skip
EXACT_TO = 2e-6  # of the value, from a finer grid with more states


def crossover_kappa(width: int, lam: float) -> float:
    """Roughly where a strip's correlation length outgrows it; it only spreads the cases."""
    if width == 1:
        return 0.52 + 0.75 * lam**0.7 / (1 + 1.2 * lam**0.7)
    return 0.25 + 0.42 * lam**0.6 / (1 + 1.5 * lam**0.6 + 0.25 * lam)


def random_theory(case: int) -> tuple[p4.Phi4, str]:
    rng = np.random.default_rng([case, 1])
    phase, width = str(rng.choice(list(PHASES))), int(rng.choice([1, 2, 2, 3]))
    n_t = int(rng.integers(6, 13) if rng.random() < 0.5 else rng.integers(16, 65))
    lam = math.exp(rng.uniform(math.log(0.02), math.log(3 if width == 3 else 10)))
    low, high = PHASES[phase]
    stretch = 1 + math.sqrt(min(lam, 1))  # at large λ, order sets in more slowly
    kappa = crossover_kappa(width, lam) * rng.uniform(low, high) ** (0.6 * stretch)
    sign, n_sites = -1 if case % 7 == 6 else 1, width * n_t
    in_field = rng.random() < 0.4
    h = (
        in_field
        * rng.choice([-1, 1])
        * math.exp(rng.uniform(math.log(0.05), math.log(6)))
        / n_sites
    )
    shape = (width, n_t) if width > 1 else (n_t,)
    return p4.Phi4(shape, round(sign * kappa, 4), round(lam, 4), round(h, 6)), phase


def sampled(theory: p4.Phi4, source: str, seed: int) -> tuple[Any, dict]:
    options: dict[str, Any] = {"seed": seed, "progress": False}
    if source in ("hmc", "default", "bridge"):
        options |= {"observables": NAMES, "n_samples": 150_000 if source == "hmc" else 30_000}
        if source != "hmc":  # a brief training, since a poor flow is the harder test
            options["flow"] = p4.train_flow(theory, seed=seed, steps=30, progress=False)
        limit = {"max_seconds": 8} if source == "default" else {"method": source}
        result = p4.free_energy(theory, **options, **limit)
        return result, result.observables
    clusters = None if source == "plain chain" else True
    chain = p4.hmc(theory, 5000, cluster=clusters, keep_fields=2, **options)
    fields = p4.Ensemble(theory, chain) if source == "ensemble" else chain
    return fields, fields.estimate(NAMES)


def judged(name: str, estimate: Any, exact: float, can_answer: bool) -> dict:
    pull = estimate.pull(p4.Estimate(exact, EXACT_TO * abs(exact) + 1e-9))
    facts = {"reliable": estimate.reliable, "can_answer": bool(can_answer)}
    return {"name": name, "pull": pull, "value": estimate.value, "error": estimate.error, **facts}


def observable_rows(found: dict, exact: dict) -> list[dict]:
    """The samples can answer for an observable if it has come out right to a tenth."""
    rows = []
    for name in NAMES:
        pairs = list(zip(np.atleast_1d(found[name]), np.atleast_1d(exact[name])))
        for index in sorted({0, 1, len(pairs) // 2} & {*range(len(pairs))}):
            estimate, value = pairs[index]
            is_near = abs(estimate.value - value) < 0.1 * abs(value) + 1e-3
            rows.append(judged(name, estimate, value, is_near))
    return rows


def mass_rows(source: Any, strip: Strip) -> list[dict]:
    """The reported mass against the state that it claims to be, and the particle's."""
    energies, shares = strip.levels()
    particles = energies[shares > 0.25]  # near the transition, two states may both be called so
    # A particle must decay within half of the lattice, and must outlive its first step.
    mass = energies[shares.argmax()]
    can_answer = mass * strip.n_t / 2 > 2 and mass < 2.5
    if source.theory.h or energies[0] < mass:  # one more unknown, so at least five times
        can_answer &= strip.n_t >= 8
    if source.theory.kappa < 0 and strip.n_t % 2:  # in the ordered phase that forces a wall
        can_answer &= energies[0] * strip.n_t > 4
    try:
        found = p4.mass(source)
    except ValueError:
        return [{"name": "mass", "reliable": False, "can_answer": bool(can_answer)}]

    def nearest(estimate: p4.Estimate) -> float:
        return particles[np.abs(particles - estimate.value).argmin()]

    is_heavier = energies > energies[0] + 1e-6  # the lightest level can be a double one
    beyond = energies[is_heavier][shares[is_heavier].argmax()]
    if "tunnelling" in " ".join(found.steps):
        particles = np.r_[particles[particles > energies[is_heavier][0] - 1e-9], beyond]
    if found.state == "particle":
        return [judged("mass", found, nearest(found), can_answer)]
    return [
        judged("mass", found, energies[0], True) | {"state": "tunnelling"},
        judged("particle", found.particle, nearest(found.particle), False),
    ]


def run_case(case: int) -> dict:
    torch.set_num_threads(1)
    (theory, phase), source = random_theory(case), SOURCES[case % len(SOURCES)]
    strip = Strip(theory)
    with warnings.catch_warnings(action="ignore", category=p4.ReliabilityWarning):
        fields, found = sampled(theory, source, case)
        rows = observable_rows(found, strip.observables()) + mass_rows(fields, strip)
    groups = [phase, source, "short N_T" if strip.n_t < 16 else "long N_T"]
    groups += ["in a field"] * bool(theory.h) + ["κ < 0"] * (theory.kappa < 0)
    return {"case": case, "theory": repr(theory), "groups": groups, "rows": rows}


def summary(rows: list[dict]) -> tuple[float, float, float]:
    """The reliable share of those that can be answered; the pulls' spread, and the largest."""
    pulls = np.array([row["pull"] for row in rows if row["reliable"]])
    share = np.mean([row["reliable"] for row in rows if row["can_answer"]] or [math.nan])
    return share, np.sqrt(np.mean(pulls**2)), np.abs(pulls).max()


def judge(cases: list[dict]) -> None:
    def rows_of(chosen: list[dict], of_masses: bool) -> list[dict]:
        rows = [row for case in chosen for row in case["rows"]]
        return [row for row in rows if (row["name"] in ("mass", "particle")) == of_masses]

    table = []
    for group in [*PHASES, "short N_T", "long N_T", "in a field", "κ < 0", *SOURCES, "all"]:
        chosen = [case for case in cases if group in (*case["groups"], "all")]
        table.append([group, len(chosen)])
        for of_masses in (False, True):
            share, spread, largest = summary(rows_of(chosen, of_masses))
            table[-1] += [f"{share:.0%}", f"{spread:.2f}", f"{largest:.1f}"]
    figures = ["reliable", "spread", "largest"]
    show("Observables, and masses", ["group", "cases", *figures, *figures], table)
    for label, of_masses in [("observable", False), ("mass", True)]:
        rows = rows_of(cases, of_masses)
        counts = [sum(row[key] for row in rows) for key in ("can_answer", "reliable")]
        print(f"{label}: {len(rows)} numbers, {counts[0]} answerable, {counts[1]} reliable")
        share, _, largest = summary(rows)
        check(f"largest pull of a reliable {label}", largest, at_most=4.5)
        check("reliable share of the answerable ones", share, at_least=0.9)


def main() -> None:
    judge(calibration_cases(run_case, "observables", 480))
    finish()


if __name__ == "__main__":
    main()
