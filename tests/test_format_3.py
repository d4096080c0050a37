"""Files of format 3 open whole, with what it adds: states, verdicts, names and theories."""

import json

import pytest
import torch

import phi4nb as p4
from helpers import DATA

FOLDER = DATA / "format-3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))


def test_a_mass_keeps_its_state_and_its_particle():
    today = json.loads(json.dumps(p4.load(FOLDER / "mass.phi4").to_dict()))
    assert {key: today[key] for key in EXPECTED["mass"]} == EXPECTED["mass"]


def test_each_observable_keeps_its_verdict():
    observables = p4.load(FOLDER / "result.phi4").observables
    assert {name: found.warnings for name, found in observables.items()} == EXPECTED["result"]


def test_a_scan_knows_which_observables_are_the_users():
    scan = p4.load(FOLDER / "scan.phi4")
    assert {key: scan.columns()[key] for key in EXPECTED["scan"]} == EXPECTED["scan"]
    assert scan.own_observables == ("susceptibility",)


def test_a_chain_keeps_its_powers_kappas_and_walls():
    chain, powers = p4.load(FOLDER / "film-chain.phi4"), {2: 0.8, 3: 0.1, 4: 0.1, 6: 0.01}
    assert chain.theory == p4.ScalarTheory((4, 2), (0.3, -0.15), powers, 0.05, open=0)
    assert chain.history("action").mean() == pytest.approx(EXPECTED["film"]["mean_action"])
    assert chain.extend(5).n_steps == 25


def test_a_flow_opens_without_the_function_of_its_potential():
    flow, phi = p4.load(FOLDER / "table-flow.phi4"), torch.linspace(-1, 1, 8).double().view(1, 4, 2)
    assert torch.allclose(flow.theory.potential(phi), phi**2 - 0.8 * torch.cos(2.5 * phi))
    assert flow.log_prob(phi).item() == pytest.approx(EXPECTED["table"]["log_prob"], abs=1e-4)


def test_a_result_keeps_its_bounds_and_a_flow_with_a_guess_its_density():
    result, phi = p4.load(FOLDER / "moments.phi4"), torch.sin(torch.arange(48.0)).view(1, 8, 6)
    assert [bound.value for bound in result.bounds] == EXPECTED["moments"]["bounds"]
    log_prob = result.flow.log_prob(phi.double()).item()
    assert log_prob == pytest.approx(EXPECTED["moments"]["log_prob"], abs=1e-6)


def test_older_files_get_the_verdict_of_their_result():
    mass, result = (p4.load(DATA / "format-2" / f"{name}.phi4") for name in ("mass", "result"))
    assert mass.state is mass.particle is None and "mass" in str(mass.summary())
    assert all(point.reliable == result.reliable for point in result.observables["correlator"])


def test_a_flow_and_a_chain_keep_their_vectors():
    flow, chain = (p4.load(FOLDER / f"vector-{kind}.phi4") for kind in ("flow", "chain"))
    assert flow.theory == chain.theory == p4.Phi4((4, 2), 0.5, 0.5, h=0.1, n_components=3)
    phi, expected = torch.sin(torch.arange(24.0)).view(1, 4, 2, 3).double(), EXPECTED["vectors"]
    assert flow.log_prob(phi).item() == pytest.approx(expected["log_prob"], abs=1e-6)
    assert chain.history("abs_magnetization").mean() == pytest.approx(expected["abs_magnetization"])
    assert chain.extend(5).n_steps == 25


def test_the_infinite_volume_keeps_its_limits():
    bulk, expected = p4.load(FOLDER / "infinite-volume.phi4"), EXPECTED["infinite volume"]
    assert {name: getattr(bulk, name).value for name in expected} == expected


def test_a_scan_keeps_its_forms_its_links_and_its_call():
    scan, expected = p4.load(FOLDER / "family-scan.phi4"), EXPECTED["family"]
    assert [point.theory for point in scan] == [p4.BareForm((4, 2), m, g0=6) for m in (-1.5, -1)]
    ratio = scan[1].log_z - scan[0].log_z
    assert [ratio.value, ratio.error] == pytest.approx(expected["ratio"])
    assert scan.call == expected["call"]
