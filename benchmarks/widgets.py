"""How long the explorer takes to show its first picture, and to redraw for a slider."""

import time

import numpy as np

import phi4nb as p4
from common import check, finish


def main() -> None:
    p4.hmc(p4.Phi4((4, 4), 0.1, 0.1), 1000, seed=0)  # the one-off compilation is not counted
    start = time.perf_counter()
    explorer = p4.explore()
    explorer.current.pictured.wait()
    check("seconds to the first picture, imports included", time.perf_counter() - start, at_most=3)
    for index, name in enumerate(["magnetization", "free energy"]):
        explorer.selected_index = index
        view, times = explorer.current, []
        view.pictured.wait()  # the free-energy tab is still adding exact points, as for a user
        for kappa in np.linspace(0.02, 0.32, 40):
            start = time.perf_counter()
            view.kappa.value = kappa
            times.append(1000 * (time.perf_counter() - start))
        check(
            f"{name}: median {np.median(times):.0f} ms a redraw, slowest", max(times), at_most=150
        )
    explorer.close()
    finish()


if __name__ == "__main__":
    main()
