"""Tables for a paper, the call behind a result, and names that cannot be misread."""

import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import phi4nb as p4

THEORY = p4.Phi4((8, 2), 0.2, 0.5)
HOSTILE = ["50% & $x_1^2$ #1", r"\input{/etc/passwd} ~ \end{tabular}", "[2em] χ² ⟨φ⟩ é", "a\nb--c"]


@pytest.fixture(scope="module")
def curve():
    own = {name: lambda phi: 1e-9 * phi.square().mean((1, 2)) for name in HOSTILE}
    found = p4.scan(THEORY, [0.1, 0.2], n_samples=10_000, observables=own, seed=0)
    return replace(found, results=[replace(found[0], reliable=True), found[1].doubted(["No."])])


def exported(item, path, **options):
    p4.export(item, path, **options)
    return path.read_text("utf-8")


def test_chosen_columns_with_errors_in_brackets(curve, tmp_path):
    columns = {"kappa": None, "log_z": "ln Z_1"}
    lines = exported(curve, tmp_path / "table.tex", columns=columns).splitlines()
    assert lines[2] == r"$\kappa$ & ln Z\_1 \\"
    assert lines[4] == rf"$0.1$ & ${curve[0].log_z}$ \\" and r"\dagger" in lines[5]
    as_csv = exported(curve, tmp_path / "table.csv", columns=["kappa", "log_z"])
    assert as_csv.splitlines()[0] == "kappa,log_z,log_z_error"
    with pytest.raises(ValueError, match="each of columns.*'lnZ'"):
        p4.export(curve, tmp_path / "table.tex", columns=["lnZ"])


def test_the_tables_compile_and_names_stay_text(curve, tmp_path):
    if not (shutil.which("pdflatex") or os.environ.get("PHI4NB_REQUIRE_LATEX")):
        pytest.skip("needs pdflatex")
    items = [
        curve,
        p4.free_energy(p4.BareForm((8, 2), 1, 1), "exact"),
        p4.interface_free_energy(THEORY, method="exact"),
        p4.equation_of_state(THEORY, [2, 3], "exact", vacuum_n_t=4),
        p4.infinite_volume(THEORY.replace(shape=(8,))),
        {"name": HOSTILE, "x": [1e-30, np.inf, np.nan, -2e40], "x_error": [1e-32, 1, 1, np.inf]},
    ]
    tables = [exported(item, tmp_path / "table.tex") for item in items]
    tables.append(exported(curve, tmp_path / "table.tex", columns=list(curve.columns())))
    body = "\n\n".join(tables)
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0 and "passwd" not in re.sub(
        r"Overfull.*?\n\n", "", log, flags=re.S
    ), log
    assert r"\textbackslash{}input\{/etc/passwd\}" in tables[0]


CALLS = {
    "free_energy": lambda: p4.free_energy(THEORY.replace(h=1 / 3), "hmc", n_samples=5000),
    "by powers": lambda: p4.free_energy(p4.ScalarTheory((4,), 0.1, {2: 1, 6: 0.1}), "exact"),
    "by its table": lambda: p4.free_energy(p4.ScalarTheory((4,), 0.1, np.cosh), "exact"),
    "scan": lambda: p4.scan(THEORY, np.linspace(0.1, 0.2, 4), n_samples=5000),
    "interface": lambda: p4.interface_free_energy(THEORY, method="hmc", n_samples=5000),
    "with its flow": lambda: p4.free_energy(
        THEORY, "flow", flow=p4.train_flow(THEORY, steps=5), n_samples=2000, dtype="float32"
    ),
    "mass": lambda: p4.mass(
        p4.free_energy(p4.Phi4((16,), 0.4, 0), "hmc", n_samples=50_000, observables="correlator")
    ),
}


@pytest.mark.filterwarnings("ignore::phi4nb.ReliabilityWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_call_can_be_repeated_from_its_file_alone(name, tmp_path):
    p4.save(CALLS[name](), tmp_path / "saved.phi4")
    result = p4.load(tmp_path / "saved.phi4")
    assert f"phi4nb {p4.__version__}, torch" in result.call
    again = eval(result.call, {"p4": p4, "result": result})
    assert p4.to_pandas(again).equals(p4.to_pandas(result)) and again.call == result.call


def test_a_call_names_what_it_cannot_write():
    theory = p4.CustomAction(lambda phi: phi.square().sum(-1), (2,), name="')\nimport os #")
    call = p4.free_energy(theory, "hmc", n_samples=2000, seed=5).call
    assert call.splitlines()[1:] == [
        "# Not written out: result.theory",
        "p4.free_energy(theory=result.theory, method='hmc', n_samples=2000, seed=5)",
    ]


def test_the_new_names_stand_beside_the_older_ones(curve):
    result, table = curve[0], curve.columns()
    assert result.configuration_entropy == result.entropy == result.mean_action + result.log_z
    assert result.action_per_time_slice == result.internal_energy == result.mean_action / 2
    assert table["configuration_entropy_density"] == table["entropy_density"]
    assert "internal energy" not in repr(result)
    axes = curve.plot(quantities=["internal_energy", "action_per_time_slice"])
    assert axes[0].get_ylabel() == axes[1].get_ylabel() == "action per time slice $U$"
