import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import phi4nb as p4
from helpers import DATA, examples

theories = st.builds(
    p4.Phi4,
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.floats(-0.3, 0.5),
    st.floats(0.02, 3),
)


def reloaded(item, folder, **options):
    p4.save(item, folder / "item.phi4")
    return p4.load(folder / "item.phi4", **options)


@examples(12)
@given(
    theories,
    st.sampled_from(["spectral", "multiscale", "nice"]),
    st.sampled_from(["float32", "float64"]),
)
def test_flows_come_back_whole(tmp_path_factory, theory, architecture, dtype):
    flow = p4.train_flow(theory, architecture, steps=3, dtype=dtype, seed=7)
    loaded = reloaded(flow, tmp_path_factory.mktemp("flow"))
    phi, log_q = flow.sample(5, seed=0)
    assert all(map(torch.equal, loaded.sample(5, seed=0), (phi, log_q)))
    assert torch.equal(loaded.log_prob(phi), flow.log_prob(phi))
    assert (loaded.theory, loaded.history, loaded.settings) == (theory, flow.history, flow.settings)


@examples(12)
@given(theories, st.sampled_from(["numba", "torch"]), st.integers(0, 3))
def test_chains_come_back_and_go_on(tmp_path_factory, theory, backend, keep):
    chain = p4.hmc(theory, 10, 3, seed=1, backend=backend, keep_fields=keep, n_thermalization=10)
    loaded = reloaded(chain, tmp_path_factory.mktemp("chain")).extend(5)
    assert np.array_equal(loaded.records, chain.extend(5).records) and np.array_equal(
        loaded.fields, chain.fields
    )


def test_results_and_scans_come_back_whole(small, small_flow, tmp_path):
    result = p4.free_energy(
        small, flow=small_flow, n_samples=5000, observables=["correlator"], seed=0
    )
    loaded = reloaded(result, tmp_path)
    assert loaded == result and torch.equal(loaded.flow.theta, small_flow.theta)
    curve = p4.scan(small, [0.1, 0.2], n_samples=50_000, seed=0)
    loaded = reloaded(curve, tmp_path)
    assert loaded == curve and loaded[0].ladder is loaded[1].ladder
    assert (
        p4.checks.up_against_down(loaded[1]).numbers == p4.checks.up_against_down(curve[1]).numbers
    )


def test_a_custom_action_must_be_passed_back(small, tmp_path):
    theory = p4.CustomAction(small.action, small.shape, z2_symmetric=True)
    flow = p4.train_flow(theory, steps=2, seed=0)
    assert torch.equal(reloaded(flow, tmp_path, theory=theory).theta, flow.theta)
    with pytest.raises(ValueError, match="pass that as theory="):
        reloaded(flow, tmp_path)


def test_export(small, tmp_path):
    curve = p4.scan(small, [0.1, 0.2], "exact")
    p4.export(curve, tmp_path / "scan.csv")
    p4.save(curve, tmp_path / "scan.json")
    assert np.array_equal(p4.read_history(tmp_path / "scan.csv", "pressure"), curve.pressure.value)
    assert (
        json.loads((tmp_path / "scan.json").read_text())[1]["log_z"]["value"]
        == curve[1].log_z.value
    )
    assert list(p4.to_pandas(curve)["kappa"]) == [0.1, 0.2]


def tampered(path, change_header=lambda header: None, members=None):
    with (
        zipfile.ZipFile(DATA / "format-1" / "spectral.phi4") as source,
        zipfile.ZipFile(path, "w") as target,
    ):
        header = json.loads(source.read("phi4nb.json"))
        change_header(header)
        content = {name: source.read(name) for name in source.namelist()}
        for name, data in {**content, "phi4nb.json": json.dumps(header), **(members or {})}.items():
            target.writestr(name, data)
    return path


def npy_header(descr, shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("change", "members", "cause"),
    [
        (lambda h: h.update(format_version=99), None, "newer format version 99"),
        (lambda h: h.update(kind="poem"), None, "kind"),
        (lambda h: h["content"]["theory"].update(shape=[10**6, 10**6]), None, "claims sizes"),
        (lambda h: h["content"]["options"].update(n_rounds=10**9), None, "claims sizes"),
        (lambda h: h["content"].pop("history"), None, "damaged"),
        (lambda h: None, {"0.npy": npy_header("<f8", (10**13,))}, "claims the size"),
        (lambda h: None, {"0.npy": npy_header("|O", (1,))}, "not real numbers"),
    ],
)
def test_tampered_files_are_refused(tmp_path, change, members, cause):
    with pytest.raises(ValueError, match=cause):
        p4.load(tampered(tmp_path / "bad.phi4", change, members))


def test_foreign_files_are_refused(tmp_path):
    torch.save({"a": 1}, tmp_path / "torch.pt")
    (tmp_path / "text").write_text("hello")
    for name in ("torch.pt", "text"):
        with pytest.raises(ValueError, match="not a phi4nb file"):
            p4.load(tmp_path / name)


def test_any_truncation_or_flipped_byte_is_refused_or_harmless(tmp_path):
    original, path = (DATA / "format-1" / "chain.phi4").read_bytes(), tmp_path / "bad.phi4"
    records = p4.load(DATA / "format-1" / "chain.phi4").records
    for position in range(0, len(original), 7):
        path.write_bytes(original[:position])
        with pytest.raises(ValueError, match="cannot load"):
            p4.load(path)
        path.write_bytes(
            original[:position] + bytes([original[position] ^ 0x55]) + original[position + 1 :]
        )
        try:
            assert np.array_equal(p4.load(path).records, records)
        except ValueError as error:
            assert "cannot load" in str(error)


def test_a_failed_write_keeps_the_old_file(small_flow, tmp_path, monkeypatch):
    p4.save(small_flow, path := tmp_path / "flow.phi4")
    before = path.read_bytes()

    def disk_full(*arguments, **options):
        raise OSError("no space left")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="no space"):
        p4.save(small_flow, path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


CALLS = {
    "spectral": "p4.train_flow(theory, seed=0, steps=12, **more)",
    "nice": "p4.train_flow(theory, 'nice', 0, steps=12, schedule='plateau', patience=1, **more)",
    "thermalizing": "p4.hmc(theory, 3000, seed=0, **more)",
    "measuring": "p4.hmc(theory, 60_000, seed=0, n_thermalization=5, step_size=0.2, **more)",
}
KILLED_IN_MID_WRITE = """
import os, signal, sys, phi4nb as p4
from phi4nb.support.archive import CheckpointFile
CheckpointFile.due = True
writes = iter(range(8))
def fsync(descriptor):
    if next(writes) == 7:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
theory, more = p4.Phi4((16, 2), 0.2, 0.022), {"checkpoint": sys.argv[1]}
"""


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_killed_run_ends_where_an_unbroken_one_does(small, tmp_path, call):
    path = tmp_path / "run.phi4"
    assert subprocess.run([sys.executable, "-c", KILLED_IN_MID_WRITE + call, path]).returncode == -9
    partway = p4.load(path)
    resumed, unbroken = (
        eval(call, {"p4": p4, "theory": small, "more": more}) for more in ({"checkpoint": path}, {})
    )
    if isinstance(resumed, p4.Chain):
        assert partway.sampler.step > 0 and partway.n_steps < resumed.n_steps
        assert np.array_equal(resumed.records, unbroken.records)
    else:
        assert len(partway.history) == 6 and resumed.history.var_c == unbroken.history.var_c
        assert all(map(torch.equal, resumed.parameters(), unbroken.parameters()))


def test_a_checkpoint_of_another_run_is_refused_and_kept(small, tmp_path):
    p4.train_flow(small, seed=0, steps=2, checkpoint=(path := tmp_path / "run.phi4"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another run: its theory"):
        p4.train_flow(small.replace(kappa=0.1), seed=0, steps=2, checkpoint=path)
    with pytest.raises(ValueError, match="not the checkpoint of a chain"):
        p4.hmc(small, checkpoint=path)
    assert path.read_bytes() == before
