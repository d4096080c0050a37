"""Measures the critical line in two dimensions, and writes the table that the explorer shows."""

from pathlib import Path

import numpy as np

import phi4nb as p4

TABLE = Path(__file__).parents[1] / "phi4nb" / "widgets" / "static" / "critical_line.csv"
COUPLINGS = [0.005, 0.01, 0.022, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10]
SIZES = [12, 16, 24, 32, 48, 64]
SECONDS = 15


def width_of(point: p4.CriticalPoint) -> float:
    """L over the slope of the Binder cumulant at κ_c, on the largest lattice."""
    kappas, binder, _ = point.curves[-1]
    return point.sizes[-1] / np.interp(point.kappa.value, kappas, np.gradient(binder, kappas))


def main() -> None:
    rows = ["lam,kappa,kappa_error,width"]
    for lam in COUPLINGS:
        point = p4.critical_point(lam, sizes=SIZES, max_seconds=SECONDS, seed=0)
        if not point.reliable:
            raise SystemExit(f"λ = {lam}: {point.warnings[0]}")
        rows.append(f"{lam},{point.kappa.value:.6f},{point.kappa.error:.6f},{width_of(point):.3f}")
        print(rows[-1], flush=True)
    TABLE.write_text("\n".join(rows) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
