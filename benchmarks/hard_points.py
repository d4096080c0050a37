"""The default call at the transition, at strong coupling, and on long, 3-D and 4-D lattices."""

import argparse
import math
from typing import NamedTuple

import phi4nb as p4
from common import check, finish, reference, show


class Point(NamedTuple):
    theory: p4.Phi4
    least_ess: float = 0
    most_error: float = math.inf
    known: float | None = None
    most_seconds: float = 150


LADDER_SITES = 10**9  # in all of a ladder's samples: about ten seconds
POINTS = [
    Point(p4.Phi4((16, 8), 0.27, 0.022), least_ess=0.9),
    Point(p4.Phi4((16, 8), 0.34, 1.0), most_error=2e-3, known=156.17901),
    Point(p4.Phi4((256, 8), 0.3, 0.022), most_error=3e-3),
    Point(p4.Phi4((8, 8, 8), 0.15, 0.1)),
    Point(p4.Phi4((8, 8, 8), 0.21, 0.1)),
    Point(p4.Phi4((6, 6, 6, 6), 0.11, 0.1)),
    Point(p4.Phi4((6, 6, 6, 6), 0.16, 0.1)),
]


def measure(point: Point) -> list:
    theory = point.theory
    result = p4.free_energy(theory, seed=0)
    if theory.lam == 0.022 and theory.shape[1:] == (8,):
        other, source = reference(theory)[0], "exact"
    elif point.known:
        other, source = p4.Estimate(point.known, 1e-5), "exact"
    else:
        n_ladder = min(400_000, LADDER_SITES // theory.n_sites)
        other, source = p4.free_energy(theory, "hmc", n_samples=n_ladder, seed=0).log_z, "ladder"
    pull = result.log_z.pull(other)
    print(theory, *result.steps)
    check("reliable", result.reliable, at_least=1)
    check("ESS", result.ess or 0, at_least=point.least_ess)
    check("error", result.log_z.error, at_most=point.most_error)
    check("pull", abs(pull), at_most=4)
    check("seconds", result.seconds, at_most=point.most_seconds)
    how = f"{result.flow.architecture}, {result.method}" if result.flow else result.method
    return [
        theory,
        how,
        f"{result.ess or 0:.2f}",
        result.log_z,
        f"{other} ({source})",
        f"{pull:+.1f}",
        f"{result.seconds:.0f} s",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("points", type=int, nargs="*", help="positions in the list; all by default")
    chosen = parser.parse_args().points or range(len(POINTS))
    rows = [measure(POINTS[index]) for index in chosen]
    show("Hard points", ["theory", "flow, method", "ESS", "ln Z", "against", "pull", "time"], rows)
    finish()


if __name__ == "__main__":
    main()
