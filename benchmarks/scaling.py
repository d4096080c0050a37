"""A scan on one Dask worker and on two, and the history reader against the size of its file."""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import phi4nb as p4
from common import check, finish


def timed_scan(n_workers: int) -> tuple[p4.Scan, float]:
    theory, kappas = p4.Phi4((16, 8), 0.3, 0.022), np.linspace(0.2, 0.32, 20)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster) as client:
        client.run(
            p4.free_energy, theory, max_seconds=0.5, n_samples=1000
        )  # imports are not scan time
        start = time.perf_counter()
        result = p4.scan(theory, kappas, "flow", n_samples=10**6, seed=0, executor=client)
        return result, time.perf_counter() - start


def reader_cost(n_rows: int) -> float:
    """Microseconds a row."""
    values = np.random.default_rng(0).normal(size=1000).round(8).tolist()
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "history.csv")).open("w") as stream:
            stream.writelines(f"{row},{values[row % 1000]}\n" for row in range(n_rows))
        start = time.perf_counter()
        assert len(p4.read_history(path)) == n_rows
        seconds = time.perf_counter() - start
        if n_rows <= 10**5:  # tracing is slow
            tracemalloc.start()
            p4.read_history(path)
            check("reader: bytes a row", tracemalloc.get_traced_memory()[1] / n_rows, at_most=16)
            tracemalloc.stop()
    return 1e6 * seconds / n_rows


def main() -> None:
    warnings.simplefilter("ignore", p4.ReliabilityWarning)  # plain sampling at the transition
    (one, slow), (two, fast) = timed_scan(1), timed_scan(2)
    check(
        f"20-point scan: {slow:.0f} s on one worker, {fast:.0f} s on two", slow / fast, at_least=1.7
    )
    check("identical numbers", one == two, at_least=1)
    small, large = reader_cost(10**5), reader_cost(10**7)
    check(
        f"reader: {large:.1f} µs a row at 10 M rows, over that at 0.1 M", large / small, at_most=1.3
    )
    finish()


if __name__ == "__main__":
    main()
