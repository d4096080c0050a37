"""Outside values, and comparisons within error bars."""

import csv
from pathlib import Path

import hypothesis
import numpy as np
from scipy import stats

import phi4nb as p4
from phi4nb.support.seeds import child_seed

DATA = Path(__file__).parent / "data"


def _references():
    for row in csv.DictReader((DATA / "exact_log_z.csv").read_text().splitlines()):
        shape = int(row["n_l"]), int(row["n_t"])
        theory = p4.Phi4(shape, float(row["kappa"]), float(row["lambda"]))
        log_z = p4.Estimate(float(row["log_z"]), float(row["log_z_error"]))
        action = row["mean_action"] and p4.Estimate(
            float(row["mean_action"]), max(theory.n_sites / 64_000, 5e-4)
        )
        yield theory, (log_z, action or None)


REFERENCES = dict(_references())


def _physics():
    for row in csv.DictReader((DATA / "exact_physics.csv").read_text().splitlines()):
        shape = int(row.pop("n_l")), int(row.pop("n_t"))
        theory = p4.Phi4(shape, *(float(row.pop(name)) for name in ("kappa", "lambda", "h")))
        digits = {name: len(text.partition(".")[2]) for name, text in row.items()}
        yield (
            theory,
            {name: p4.Estimate(float(row[name]), 0.5 / 10 ** digits[name]) for name in row},
        )


PHYSICS = dict(_physics())  # by the theory in its field


def _strips():
    for row in csv.DictReader((DATA / "strips.csv").read_text().splitlines()):
        shape, walls = (int(row["n_l"]), int(row["n_t"])), map(int, row["open"].split())
        kappas = float(row["kappa_l"]), float(row["kappa_t"])
        powers = dict(
            enumerate(eval(row["potential"], {"x": np.polynomial.Polynomial([0, 1])}).coef)
        )
        log_z = p4.Estimate(float(row["log_z"]), float(row["log_z_error"]))
        yield p4.ScalarTheory(shape, kappas, powers, open=tuple(walls)), log_z


STRIPS = dict(_strips())


# A sound comparison exceeds this once in two million tries, and the suite makes some hundreds.
MOST_PULL = 5
CHANCE = 1e-6  # the same for bounds that come from other distributions


def examples(count):
    """Settings for hypothesis: `count` examples, which the seed shift changes too."""
    settings = hypothesis.settings(max_examples=count, deadline=None, database=None)
    return lambda test: hypothesis.seed(child_seed(0))(settings(test))


def sound(calculate):
    """`calculate(seed)`, which the package itself must call reliable, or passed.

    Its verdicts raise a false alarm up to once in 300 runs by design, so a doubted run gets one
    second opinion. The numbers never do.
    """
    for seed in (0, 1):
        result = calculate(seed)
        if result.passed if hasattr(result, "passed") else result.reliable:
            return result
    raise AssertionError(f"doubted twice: {result}")


def assert_agree(one, other, errors=MOST_PULL):
    assert abs(one.pull(other)) < errors, (
        f"{one} and {other} differ by {one.pull(other):.1f} errors"
    )


def assert_rows_match(ours, exact, tolerance):
    """All samples agree, but for one in twenty that rounding has carried into another bin."""
    gaps = (ours - exact).abs().reshape(len(ours), -1).amax(1)
    assert (~(gaps < tolerance)).sum() <= 1 + len(gaps) // 20, gaps


def spread_range(n_pulls):
    """As χ² allows: 1 ± 0.34 for 100 pulls, 1 ± 0.24 for 200, and 1 ± 0.14 for 600."""
    return np.sqrt(stats.chi2.ppf([CHANCE, 1 - CHANCE], n_pulls) / n_pulls)


def assert_unit_spread(pulls):
    lowest, highest = spread_range(len(pulls))
    assert lowest < np.sqrt(np.mean(np.square(pulls))) < highest


def assert_matches_reference(result):
    log_z, action = REFERENCES[result.theory]
    assert_agree(result.log_z, log_z)
    assert_agree(result.internal_energy, action * result.theory.temperature)
    assert_agree(result.entropy, action + log_z)
