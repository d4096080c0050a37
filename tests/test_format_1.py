"""Files of format 1 open whole: flows keep their density, and results and chains their values."""

import json
import shutil

import numpy as np
import pytest

import phi4nb as p4
from helpers import DATA

FOLDER = DATA / "format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
EXPECTED_3X2 = json.loads((FOLDER / "expected-3x2.json").read_text())
THEORY = p4.Phi4((4, 2), 0.2, 0.5)
TILTED = p4.CustomAction(lambda phi: (phi**2 + 0.2 * phi**6 - 0.7 * phi).sum(), (3, 2))


def load(name):
    return p4.load(FOLDER / f"{name}.phi4", TILTED if name.startswith("custom") else None)


def assert_holds(today, saved):
    """Later releases may add keys."""
    assert {key: today[key] for key in saved} == saved


@pytest.mark.parametrize(
    "name",
    [
        "spectral",
        "multiscale",
        "nice",
        "training-checkpoint",
        "staggered-spectral",
        "staggered-multiscale",
    ],
)
def test_flows(name):
    flow, expected = load(name), EXPECTED if name in EXPECTED else EXPECTED_3X2
    assert flow.log_prob(expected["fields"]).tolist() == pytest.approx(expected[name], abs=1e-7)
    assert len(flow.history) == 5


@pytest.mark.parametrize("name", ["chain", "chain-checkpoint"])
def test_chains_go_on(name, monkeypatch):
    monkeypatch.delenv("PHI4NB_SEED_SHIFT", raising=False)  # the file fixes the seed
    actions = load(name).extend(3).history("action")
    assert actions.ravel().tolist() == pytest.approx(EXPECTED[name])


@pytest.mark.parametrize("name", ["custom-chain", "metropolis-chain"])
def test_other_chains(name):
    chain = load(name)
    assert chain.history("action").ravel().tolist() == pytest.approx(EXPECTED_3X2[name])
    assert np.allclose(chain.history(chain.theory.action), chain.history("action")[:, 1::2])


def test_results_and_scans():
    assert_holds(load("result").to_dict(), EXPECTED["result"])
    assert_holds(load("scan").columns(), EXPECTED["scan"])
    assert_holds(load("equation-of-state").columns(), EXPECTED["equation-of-state"])
    assert load("result").flow is not None and load("scan")[0].ladder is not None


def test_the_correlation_of_log_z_and_the_action_is_recovered():
    for result in (load("result"), *load("scan")):
        difference = result.entropy - result.mean_action
        assert difference.error == pytest.approx(result.log_z.error)
        assert (result.log_z + result.mean_action).error == pytest.approx(result.entropy.error)


def test_result_of_a_custom_action():
    result = load("custom-result")
    assert_holds(result.to_dict(), EXPECTED_3X2["custom-result"])
    log_q = result.flow.log_prob(EXPECTED_3X2["fields"])
    assert log_q.tolist() == pytest.approx(EXPECTED_3X2["custom-flow"], abs=1e-7)


def test_checkpoints_are_taken_up_by_the_calls_that_made_them(tmp_path):
    path = shutil.copy(FOLDER / "chain-checkpoint.phi4", tmp_path)
    saved = load("chain-checkpoint")
    chain = p4.hmc(THEORY, saved.n_steps + 3, 2, seed=0, checkpoint=path)
    assert np.array_equal(chain.records[..., :-3], saved.records)

    path = shutil.copy(FOLDER / "training-checkpoint.phi4", tmp_path)
    untrained = p4.NiceFlow(THEORY, n_couplings=2, width=2)
    flow = p4.train_flow(THEORY, untrained, seed=0, steps=5, checkpoint=path)
    assert flow.history.var_c == load("training-checkpoint").history.var_c
