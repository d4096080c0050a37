import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4nb as p4
from helpers import assert_agree, assert_matches_reference, examples
from phi4nb.cli import main
from phi4nb.support.seeds import numpy_generator


@examples(400)
@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=12),
    dialect=st.sampled_from(
        [
            (" ", "."),
            ("   ", "."),
            ("\t", "."),
            (",", "."),
            (", ", "."),
            (";", "."),
            (";", ","),
            ("\t", ","),
            (" ", ","),
        ]
    ),
    exponent=st.sampled_from("eED"),
    preamble=st.sampled_from(
        [[], ["Run 7 at κ = 0.3, λ = 0.022"], ["# comment; 1, 2"], ["History", ""]]
    ),
    header=st.sampled_from([None, "", "# "]),
    counted=st.booleans(),
    filler=st.sampled_from([None, "", "  ", "# restart"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_dialect_reads_like_the_clean_file(
    tmp_path_factory,
    values,
    dialect,
    exponent,
    preamble,
    header,
    counted,
    filler,
    encoding,
    newline,
):
    separator, decimal = dialect
    cells = [f"{value:.16e}".replace("e", exponent).replace(".", decimal) for value in values]
    rows = [f"{10 * i}{separator}{cell}" if counted else cell for i, cell in enumerate(cells)]
    rows[1:1] = [] if filler is None else [filler]
    names = [] if header is None else [header + (f"step{separator}action" if counted else "action")]
    path = tmp_path_factory.getbasetemp() / "history.txt"
    path.write_bytes(newline.join([*preamble, *names, *rows, ""]).encode(encoding))
    assert p4.read_history(path).tolist() == values
    if header is not None:
        assert p4.read_history(path, "action").tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,b\n0.1,0.2\n0.3,0.4\n", {"column": "B"}, [0.2, 0.4]),
        ("0.1 0.2\n0.3 0.4\n", {"column": np.int64(-1)}, [0.2, 0.4]),
        ('"n","x"\n"1","0,5"\n"2","0,25"\n', {}, [0.5, 0.25]),
        (",x\n0,0.5\n1,0.25\n", {}, [0.5, 0.25]),
        ("sep=;\nn;x;;\n1;0,5;;\n;;;\n2;0,25;;\n", {}, [0.5, 0.25]),
        ("x,step\nMeV,-\n0.5,1\n0.25,2\n", {"column": 0}, [0.5, 0.25]),
        ("x,step\n0.5,1\n0.25,2\n", {}, [0.5, 0.25]),
        ("step,x\n-,MeV\n1,0.5\n2,0.25\n", {}, [0.5, 0.25]),
        ("x,note\n0.5,\n0.25,restarted\n0.1,\n", {}, [0.5, 0.25, 0.1]),
        ("Run 5\n1 0.5\n2 0.25\n", {}, [0.5, 0.25]),
        ("cfg_a 0.5\ncfg_b 0.25\n", {}, [0.5, 0.25]),
        ("1,5\n2,7\n", {"decimal": ","}, [1.5, 2.7]),
        ("1,5\n2,7\n", {"decimal": "."}, [5, 7]),
        ("x\n1,5\n2,7\n", {}, [1.5, 2.7]),
        ("\u22120.5\n0.25 # last", {}, [-0.5, 0.25]),
        ("1,006.5\n993.25\n", {}, [1006.5, 993.25]),
        ("S\n25,113.5\n24,881.25\n", {}, [25113.5, 24881.25]),
        ("S\n25 113,5\n24 881,25\n", {}, [25113.5, 24881.25]),
        ("2.508.328,5\n2.498.000,25\n", {}, [2508328.5, 2498000.25]),
        ("1 25,113.5\n2 24,881.25\n", {}, [25113.5, 24881.25]),
        ('n,S\n1,"2,508,329"\n2,"999,100"\n', {}, [2508329, 999100]),
        ("n;S\n1;25'113.5\n2;24'881\n", {}, [25113.5, 24881]),
        ("n;S\n1;1.006\n2;993\n", {"decimal": ","}, [1006, 993]),
        ("n;S\n998;0,5\n999;0,1\n1.000;0,25\n1.001;1\n", {}, [0.5, 0.1, 0.25, 1]),
        ("History\n1,100.5\n2,101.5\n", {}, [100.5, 101.5]),
        ("step,S\n[1],[GeV]\n1,0.5\n2,0.25\n", {"column": "S"}, [0.5, 0.25]),
        ("step,S\n1,1/a\n1,0.5\n2,0.25\n", {}, [0.5, 0.25]),
        ("step,S\n1,1\n1,50.5\n2,50.25\n3,50\n", {}, [50.5, 50.25, 50]),
        ("M\n1\n0.5\n0.9\n0.1\n", {}, [1, 0.5, 0.9, 0.1]),
    ],
)
def test_particular_files(tmp_path, text, options, expected):
    (path := tmp_path / "history.csv").write_text(text, encoding="utf-8")
    assert p4.read_history(path, **options).tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n0.1,0.2\n0.3,0.4\n", r"line 2: which column.*0 \('a'\), 1 \('b'\)"),
        ("1,0.5\n2,\n3,0.1\n4,0.1\n", "line 2.*missing value"),
        ("1,\n2,0.5\n3,0.1\n", "line 1.*missing value"),
        ("nan\n0.5\n0.1\n", "line 1.*missing value"),
        ("0.5\n#N/A\n0.1\n", "line 2.*not a number"),
        ("0.5x\n0.2\n0.1\n", "line 1.*not a number"),
        ("0.5\n********\n0.1\n", "line 2.*not a number"),
        ("1 0.5\n2 0.1\n3 0.2\n2 0.3\n3 0.3\n", "line 4: configuration number 2 is repeated"),
        ("1;0,5\n2;0,1\n3;0.2\n", "line 3.*not a number"),
        ("1;0,5\n2;0,1\nTotal;0,6\n", "line 3.*not a number"),
        ("1,5\n2,7\n", "line 1.*decimal comma"),
        ("1\t1,500\n2\t2,700\n", "thousands"),
        ("1;1.006\n2;993\n", "thousands"),
        ("25,113.5\n24,881.25\n23,500.0\n", "thousands"),
        ("n,S\n1,a\n2,0.5\n3,0.1\n", "line 2.*units"),
        ("0.5\n" * 600 + "0.1 0.2\n", "line 601.*extra cells"),
        ("step,x\n1,\n2,\n3,\n", "only configuration numbers"),
        ("# nothing\n", "no numbers"),
        ("\x93NUMPY\x01\0v\0{}", "binary"),
    ],
    ids=lambda value: value[:20],
)
def test_ambiguity_gets_a_message_with_the_line(tmp_path, text, cause):
    (path := tmp_path / "history.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        p4.read_history(path)


def test_analyze_command(tmp_path, capsys):
    history = numpy_generator(0).normal(size=2000)
    np.savetxt(path := tmp_path / "history.txt", np.c_[history, -history])
    assert main(["analyze", str(path), "--column", "1", "--json"]) == 0
    printed, expected = json.loads(capsys.readouterr().out), p4.gamma_method(-history)
    assert [printed[name] for name in ("value", "error", "tau_int")] == [
        expected.value,
        expected.error,
        expected.tau_int,
    ]


@pytest.fixture(scope="module")
def chain(small):
    return p4.hmc(small, 6000, 1, seed=0, keep_fields=True)


@pytest.mark.parametrize("ending", ["npy", "npz", "h5"])
def test_configurations_from_files(small, small_flow, chain, tmp_path, ending):
    fields, path = chain.fields[0].astype(np.float32), tmp_path / f"fields.{ending}"
    if ending == "h5":
        with h5py.File(path, "w") as file:
            file["run/phi"], file["run/step"] = fields, np.arange(len(fields))
    else:
        (np.save if ending == "npy" else np.savez_compressed)(path, fields)
    assert isinstance(p4.read_configurations(path), np.memmap) == (ending == "npy")
    assert p4.Ensemble(small, path).estimate("susceptibility").value == pytest.approx(
        chain.estimate("susceptibility").value
    )
    options = {"flow": small_flow, "n_samples": 10_000, "seed": 0}
    check = p4.checks.mode_dropping(small, configurations=path, **options)
    assert_agree(check.numbers["ln Z, chain"], check.numbers["ln Z, flow"])
    result = p4.free_energy(small, "bridge", configurations=path, **options)
    assert_matches_reference(result)
    assert_agree(result.mean_action, chain.estimate("action"))


class CountingRows:
    """An array on a slow disk."""

    def __init__(self, fields):
        self.fields, self.shape, self.n_read = fields, fields.shape, 0

    def __len__(self):
        return len(self.fields)

    def __getitem__(self, rows):
        self.n_read += len(self.fields[rows])
        return self.fields[rows]


@pytest.mark.parametrize("method", [None, "flow", "bridge"])
def test_an_ensemble_is_read_once_to_open_and_once_to_weigh(small, small_flow, chain, method):
    ensemble = p4.Ensemble(small, rows := CountingRows(chain.fields[0]))
    assert ensemble.estimate("susceptibility").error and ensemble.estimate("action").error
    assert rows.n_read == len(rows)
    p4.free_energy(small, method, flow=small_flow, configurations=ensemble, n_samples=5000, seed=0)
    assert rows.n_read == 2 * len(rows)


def test_configurations_of_other_couplings_warn(small, small_flow, chain):
    rescaled = chain.fields[0] * np.sqrt(2 * small.kappa)
    with pytest.warns(p4.ReliabilityWarning, match="do not belong"):
        result = p4.free_energy(
            small, "bridge", flow=small_flow, configurations=rescaled, n_samples=5000, seed=0
        )
    assert not result.reliable


def test_unusable_configurations_are_refused(small, chain):
    with pytest.raises(ValueError, match="time as the last axis"):
        p4.Ensemble(small, chain.fields[0].transpose(0, 2, 1))
    broken = chain.fields[0].copy()
    broken[17, 0, 0] = np.nan
    with pytest.raises(ValueError, match="configuration 17 has NaN"):
        p4.Ensemble(small, broken)
