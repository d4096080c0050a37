import csv

import pytest

from helpers import MOST_PULL
from phi4nb.paper import PaperBudget, reproduce


@pytest.mark.slow  # the notebook runs the same code, but for the interruption
def test_all_figures_are_written_and_an_interrupted_run_goes_on(tmp_path):
    budget, computed = PaperBudget("tiny", 1000, 20, lengths=(4, 6), n_t=2, flow_steps=20), []

    def interrupt(stage, fraction):
        if fraction > 0.2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reproduce(tmp_path, budget, progress=interrupt)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("measurements/*/ladder-*")}
    result = reproduce(tmp_path, budget, progress=lambda stage, fraction: computed.append(fraction))
    assert finished and all(path.stat().st_mtime_ns == time for path, time in finished.items())
    assert min(computed) > 0.2

    assert [len(list(tmp_path.glob(f"[01]*.{ending}"))) for ending in ("png", "pdf", "csv")] == [
        11
    ] * 3
    assert result.refinements["chains"] == [14, 24, 40, 76, 88]
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as stream:
        rows = [row for row in csv.DictReader(stream) if row["reliable"] == "True"]
    assert {"flow", "hmc", "up", "down", "exact"} <= {row["method"] for row in rows}
    assert max(abs(float(row["pull"])) for row in rows) < MOST_PULL
