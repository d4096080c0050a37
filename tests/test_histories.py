"""Histories as people hold them give the right result, or a message that names the cause."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import phi4nb as p4
from phi4nb.cli import main
from phi4nb.support.seeds import numpy_generator


def correlated(shape, tau, seed=0):
    a = (2 * tau - 1) / (2 * tau + 1)
    noise = numpy_generator(seed).normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([math.sqrt(1 - a * a)], [1, -a], noise)[..., 200:]


@pytest.mark.parametrize("shape", [(32, 4000), (2, 3000), (1, 4000), (400, 300)], ids=str)
@pytest.mark.parametrize(
    "held", [np.transpose, lambda x: pd.DataFrame(x.T), pd.DataFrame, lambda x: x.T.tolist()]
)
def test_chains_in_rows_or_in_columns(shape, held):
    chains = correlated(shape, tau=5)
    assert p4.gamma_method(held(chains)).error == pytest.approx(p4.gamma_method(chains).error)
    assert p4.gamma_method(chains).tau_int > 2


def test_every_analysis_reads_columns():
    chains = correlated((4, 5000), tau=5)
    for analyse in (
        lambda x: p4.binned_jackknife(x, bin_size=100).error,
        lambda x: p4.gamma_method(x, x**2, function=lambda a, b: b - a * a).error,
        lambda x: len(p4.to_pyerrors(x).names),
        lambda x: p4.checks.error_methods(x, 100).numbers["mean, Γ method"].error,
    ):
        assert analyse(chains.T) == pytest.approx(analyse(chains))


def test_a_table_of_different_observables_is_no_set_of_chains():
    x = correlated((3000,), tau=5)
    for table in ({"step": np.arange(3000), "x": x}, {"x": x, "y": x + 0.1}):
        assert "different observables" in " ".join(p4.gamma_method(pd.DataFrame(table)).warnings)
    with pytest.raises(TypeError, match="real numbers"):
        p4.gamma_method(pd.DataFrame({"x": x, "note": "fine"}))


@pytest.mark.parametrize("analyse", [p4.gamma_method, p4.binned_jackknife, p4.to_pyerrors])
def test_masked_entries_are_refused(analyse):
    values = correlated((5000,), tau=0.5)
    assert analyse(np.ma.masked_equal(values, -999)).value == pytest.approx(values.mean())
    values[::50] = -999
    for history in (np.ma.masked_equal(values, -999), [np.ma.masked_equal(values, -999)] * 2):
        with pytest.raises(ValueError, match="masked"):
            analyse(history)


@pytest.mark.parametrize(("start", "end"), [(2500, 5000), (1000, 1400), (1, 800)])
@pytest.mark.parametrize("digits", [12, 1])
def test_a_frozen_stretch_is_named(start, end, digits):
    chains = correlated((20, 5000), tau=5).round(digits)
    chains[:, start:end] = chains[:, start - 1 : start]
    for history in (*chains, chains):
        assert "frozen" in p4.gamma_method(history).warnings[0]


@pytest.mark.parametrize("held", [list, np.array, np.transpose, lambda x: [*x, x[0][:999]]])
def test_replicas_from_one_seed_count_once(held):
    one, other = correlated((2, 4000), tau=2)
    found = p4.gamma_method(held([one, one, other, one, other]))
    assert found.error == pytest.approx(p4.gamma_method([one, other]).error)
    assert "copies" in found.warnings[0] and "Which axis" not in " ".join(found.warnings)


def test_whole_numbers_and_rejections_are_not_frozen():
    x = correlated((20_000,), tau=20)
    repeated = x.repeat(numpy_generator(1).geometric(0.2, len(x)))
    for history in (x.round(), x > 0, repeated):
        assert "frozen" not in " ".join(p4.gamma_method(history).warnings)


@pytest.mark.parametrize(("size", "decay"), [(300, 1), (40, 30), (6, 400)])
def test_an_unthermalized_start_is_named(size, decay):
    history = correlated((20_000,), tau=5) + size * np.exp(-np.arange(20_000) / decay)
    assert "not thermalized" in " ".join(p4.gamma_method(history).warnings)


LOG = (
    "run 4\nL 8\n\nOBS 0.35 0.5\nCORR 0.4 0.2 0.1\nOBS 0.34 -0.1\nCORR 0.6 0.4 0.3\n\nTime = 8 s\n"
)


def read(folder, text, **options):
    (path := folder / "history.dat").write_text(text)
    return p4.read_history(path, **options).tolist()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (LOG, {"tag": "OBS", "column": 0}, [0.35, 0.34]),
        (LOG, {"tag": "CORR", "column": -1}, [0.1, 0.3]),
        ("[M] 1 0.5\n[M2] 1 9\n[M] 2 0.25\n", {"tag": "M"}, [0.5, 0.25]),
        ("M: 0,5;1\nM: 0,25;2\n", {"tag": "M", "column": 0}, [0.5, 0.25]),
        ("M step action\nM 1 0.5\nM 2 0.25\n", {"tag": "M", "column": "action"}, [0.5, 0.25]),
        ("WARM 9\n" * 700 + "M 0.5\nM 0.25\n", {"tag": "M"}, [0.5, 0.25]),
        ("M 0.5\nM 0.25\n", {}, [0.5, 0.25]),
        ("yes 0.5\nno 0.25\nyes 1\nno 2\n", {"tag": ""}, [0.5, 0.25, 1, 2]),
        ("move x\nyes 0.5\nno 0.25\nyes 1\nno 2\n", {}, [0.5, 0.25, 1, 2]),
        (" ".join(["0.5", "-1e-3"] * 100) + "\n", {}, [0.5, -0.001] * 100),
        ("# one chain\n" + ";".join(["0,5"] * 20), {}, [0.5] * 20),
        ("action," + ",".join(["0.5"] * 20), {}, [0.5] * 20),
    ],
    ids=lambda value: str(value)[:20],
)
def test_logs_and_rows(tmp_path, text, options, expected):
    assert read(tmp_path, text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (LOG, {}, "'OBS', 'CORR'"),
        (LOG, {"column": 1}, "'OBS', 'CORR'"),
        (LOG, {"tag": "MEAS"}, "no line starts with 'MEAS'.*'OBS'"),
        ("A 0.1\nB 5\nA 0.2\nB 6\n", {}, "'A', 'B'"),
        ("WARM 9.5\n" * 700 + "M 0.5\nM 0.25\n", {}, "line 701.*'M'"),
        ("WARM 9.5\n" * 499 + "M 0.5\n", {}, "'M'"),
        ("X 1\nM 0.5\nM oops\nM 0.1\n", {"tag": "M"}, "line 3"),
        ("about 0.5," + "0.5," * 10, {}, "position 0"),
        ("0.5 " * 10 + "nan " + "0.5 " * 10, {}, "position 10"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unclear_logs_are_refused(tmp_path, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text, **options)


def test_the_command_takes_a_tag(tmp_path, capsys):
    (path := tmp_path / "run.log").write_text(LOG)
    assert main(["analyze", str(path), "--tag", "OBS", "--column", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(0.345)
