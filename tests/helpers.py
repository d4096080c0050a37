"""Outside values, and comparisons within error bars."""

import csv
from pathlib import Path

import phi4nb as p4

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


def assert_agree(one, other, errors=4):
    assert abs(one.pull(other)) < errors, (
        f"{one} and {other} differ by {one.pull(other):.1f} errors"
    )


def assert_matches_reference(result):
    log_z, action = REFERENCES[result.theory]
    assert result.reliable, result.warnings
    assert_agree(result.log_z, log_z)
    assert_agree(result.internal_energy, action * result.theory.temperature)
    assert_agree(result.entropy, action + log_z)
