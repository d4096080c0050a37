"""Files of format 2 open whole, with what it adds: correlations, mixtures, ladders, studies."""

import json
import shutil

import numpy as np
import pytest

import phi4nb as p4
from helpers import DATA, assert_agree

FOLDER = DATA / "format-2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
EXPECTED_PHYSICS = json.loads((FOLDER / "expected-physics.json").read_text())
EXPECTED_RELEASE = json.loads((FOLDER / "expected-release.json").read_text("utf-8"))
TILTED = p4.CustomAction(lambda phi: (phi**2 + 0.2 * phi**6 - 0.7 * phi).sum(), (4, 2))
IN_A_FIELD = p4.Phi4((4, 2), 0.2, 0.5, h=0.1)
FIELDS = np.sin(np.arange(24)).reshape(3, 4, 2)
TWO_WELLS = p4.CustomAction(lambda phi: (0.1 * (phi**2 - 9) ** 2 + 0.1 * phi).sum(), (1,))
TWO_COMPONENTS = p4.CustomAction(lambda phi: (phi**2).sum(), (2,), n_components=2)


def test_correlations_of_a_result_and_of_a_scan():
    result, scan = (p4.load(FOLDER / f"{name}.phi4") for name in ("result", "scan"))
    estimates = [result.log_z, result.entropy, *result.observables["correlator"]]
    assert np.allclose(p4.covariance(estimates), EXPECTED["result"], atol=0)
    assert np.allclose(p4.covariance(point.log_z for point in scan), EXPECTED["scan"], atol=0)


def test_a_mixture_keeps_its_density():
    flow = p4.load(FOLDER / "mixture.phi4", TWO_WELLS)
    log_q = flow.log_prob(np.linspace(-4, 4, 9)[:, None])
    assert log_q.tolist() == pytest.approx(EXPECTED["mixture"], abs=1e-7)


def test_the_ladder_of_an_action_with_components():
    result = p4.load(FOLDER / "custom-ladder.phi4", TWO_COMPONENTS)
    assert result.pressure.value == EXPECTED["custom-ladder"]["pressure"]
    actions = [rung.history("action").mean() for rung in result.ladder.rungs]
    assert actions == pytest.approx(EXPECTED["custom-ladder"]["actions"])


def test_a_flow_with_fine_bins_and_split_seams_keeps_its_density():
    flow = p4.load(FOLDER / "seams.phi4")
    log_q = flow.log_prob(np.sin(np.arange(3 * 45)).reshape(3, 9, 5))
    assert log_q.tolist() == pytest.approx(EXPECTED["seams"], abs=1e-6)


@pytest.mark.parametrize("name", ["field-and-seam-spectral", "field-and-seam-multiscale"])
def test_a_flow_with_a_field_and_a_seam_keeps_its_density(name):
    log_q = p4.load(FOLDER / f"{name}.phi4").log_prob(FIELDS)
    assert log_q.tolist() == pytest.approx(EXPECTED_PHYSICS[name], abs=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "mass",
        "interface",
        "effective-potential",
        "critical-point",
        "field-scan",
        "equation-of-state",
    ],
)
def test_studies(name):
    columns = p4.load(FOLDER / f"{name}.phi4").columns()
    for column, first_rows in EXPECTED_PHYSICS[name].items():
        assert columns[column][:4] == pytest.approx(first_rows, nan_ok=True)


def test_a_calculation_takes_up_its_trained_flow(tmp_path, monkeypatch):
    monkeypatch.delenv("PHI4NB_SEED_SHIFT", raising=False)  # the file fixes the seed
    path = shutil.copy(FOLDER / "calculation.phi4", tmp_path)
    flow = p4.free_energy(p4.Phi4((4, 2), 0.2, 0.1), n_samples=2000, checkpoint=path).flow
    assert flow.log_prob(FIELDS).tolist() == pytest.approx(
        EXPECTED_PHYSICS["calculation"], abs=1e-6
    )


def test_checkpoints_are_taken_up_by_the_calls_that_made_them(tmp_path, monkeypatch):
    monkeypatch.delenv("PHI4NB_SEED_SHIFT", raising=False)  # the files fix the seed
    path = shutil.copy(FOLDER / "chain-checkpoint.phi4", tmp_path)
    options = {"n_thermalization": 10, "keep_fields": 2, "cluster": True, "checkpoint": path}
    actions = p4.hmc(IN_A_FIELD, 9, 2, **options).history("action")
    assert actions.ravel().tolist() == pytest.approx(EXPECTED_RELEASE["chain-checkpoint"])

    path = shutil.copy(FOLDER / "training-checkpoint.phi4", tmp_path)
    log_q = p4.train_flow(IN_A_FIELD, steps=5, checkpoint=path).log_prob(FIELDS)
    assert log_q.tolist() == pytest.approx(EXPECTED_RELEASE["training-checkpoint"], abs=1e-6)


def test_the_chain_of_an_own_action_goes_on():
    actions = p4.load(FOLDER / "custom-chain.phi4", TILTED).extend(2).history("action")
    assert actions[:, :-2].ravel().tolist() == pytest.approx(EXPECTED_RELEASE["custom-chain"])


def test_a_result_keeps_its_own_observables_whatever_their_names():
    today, saved = p4.load(FOLDER / "custom-result.phi4", TILTED).to_dict(), EXPECTED_RELEASE
    assert {key: today[key] for key in saved["custom-result"]} == saved["custom-result"]


def test_the_journal_of_an_own_action_gives_its_result_again(tmp_path):
    saved = p4.load(FOLDER / "custom-result.phi4", TILTED)
    path = shutil.copy(FOLDER / "custom-calculation.phi4", tmp_path)
    own = {"kappa": lambda phi: phi.square().mean((1, 2)), "entropy": lambda phi: phi[:, 0]}
    options = {"flow": saved.flow, "n_samples": 2000, "observables": own, "checkpoint": path}
    again = p4.free_energy(TILTED, "flow", **options)
    assert_agree(again.observables["kappa"], saved.observables["kappa"])
