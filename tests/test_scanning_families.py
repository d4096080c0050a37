"""`scan` and `critical_point` along any function, and their checkpoints."""

import json
import math
from functools import partial

import numpy as np
import pytest
from replicas import gaussian_log_z, glued

import phi4nb as p4
from helpers import assert_agree, assert_unit_spread, sound

BARE = partial(p4.BareForm, (8, 2), g0=6)
SMALL = {"n_samples": 20_000, "seed": 0}


def assert_exact(curve):
    for result in curve:
        assert_agree(result.log_z, p4.exact_log_z(result.theory))


@pytest.mark.parametrize("method", ["hmc", "auto"])
def test_a_scan_of_a_function_keeps_its_order_and_its_values(method, tmp_path):
    values = [0.5, -1.5, -0.5]
    curve = p4.scan(BARE, values=values, method=method, **SMALL)
    assert_exact([*curve, curve.at(-1.0, **SMALL)])
    assert [result.theory.m0_squared for result in curve] == curve.columns()["value"] == values
    assert bool(curve.anchors) == (method == "auto")
    assert curve.plot()[0].get_xlabel() == "the family's parameter"
    p4.save(curve, path := tmp_path / "scan.phi4")
    assert p4.load(path) == curve
    with pytest.raises(ValueError, match="holds no code"):
        p4.load(path).at(-1.0)
    p4.export(curve, tmp_path / "scan.json")
    assert [row["value"] for row in json.loads((tmp_path / "scan.json").read_text())] == values


@pytest.mark.parametrize("method", ["hmc", "flow", "exact"])
def test_a_scan_over_lams_from_the_free_field(method):
    options = {} if method == "exact" else SMALL
    curve = p4.scan(p4.Phi4((8, 2), 0.2, 0.5), lams=[0, 0.1, 2], method=method, **options)
    assert_exact([*curve, curve.at(0.5, **options)])
    assert curve.lams.tolist() == [0, 0.1, 2] and "λ =" not in repr(curve).splitlines()[0]


@pytest.mark.slow
def test_own_actions_share_their_flows_and_come_back_from_a_file(tmp_path):
    family = partial(glued, 2, 2, 1.0)
    curve = p4.scan(family, values=[0, 0.5, 1], method="auto", n_samples=5000, seed=0)
    p4.save(curve, path := tmp_path / "scan.phi4")
    loaded = p4.load(path, theory=family)
    assert 2 <= len(loaded.anchors) < 8 and loaded[2].log_z == curve[2].log_z
    for result in [*loaded, loaded.at(0.3, n_samples=5000)]:
        assert_agree(result.log_z, gaussian_log_z(result.theory))


@pytest.mark.slow
def test_linked_chains_give_a_ratio_far_sharper_than_either_z():
    family = partial(glued, 2, 4, 0.5)
    before, after = p4.scan(family, values=[0, 0.1], **SMALL)
    ratio = after.log_z - before.log_z
    assert_agree(ratio, gaussian_log_z(family(0.1)) - gaussian_log_z(family(0)))
    assert_agree(before.log_z, gaussian_log_z(family(0)))
    assert ratio.error < before.log_z.error / 10


@pytest.mark.parametrize("method", ["hmc", "auto"])
def test_members_that_are_not_alike(method):
    members = {
        0: p4.Phi4((4, 2), 0.4, 1),
        1: p4.Phi4((4, 2), 0.4, 1, antiperiodic=0),
        2: p4.Phi4((6, 2), 0.4, 1),
    }
    assert_exact(p4.scan(members.__getitem__, values=[0, 1, 2], method=method, **SMALL))


@pytest.mark.slow
def test_linked_ratios_scatter_as_their_errors_say():
    exact = [p4.free_energy(BARE(value), "exact") for value in (-2.0, -1.0, -0.9)]
    pulls = []
    for seed in range(100):
        curve = p4.scan(BARE, values=[-2.0, -1.0, -0.9], n_samples=40_000, seed=seed)
        ratio = curve[2].log_z - curve[0].log_z
        pulls += [
            ratio.pull(exact[2].log_z - exact[0].log_z),
            curve[1].entropy.pull(exact[1].entropy),
        ]
    assert_unit_spread(pulls)


def bare_mass(shape, value):
    return p4.BareForm(shape, value, g0=60)


def test_the_critical_point_of_a_family(tmp_path):
    """At λ = 1, which is κ_c = 0.3403005; the ordered phase is at the lower end."""

    def family(shape, value):
        return p4.BareForm.from_phi4(p4.Phi4(shape, 1 / value, lam=1))

    point = sound(
        lambda seed: p4.critical_point(
            family=family, bracket=(2, 9), sizes=[6, 8, 12, 16], n_steps=1500, seed=seed
        )
    )
    assert_agree(point.coupling, 1 / 0.3403005)
    assert point.coupling.error < 0.03 and point.lam is None
    p4.save(point, tmp_path / "point.phi4")
    assert p4.load(tmp_path / "point.phi4").columns() == point.columns()
    assert "parameter" in point.plot()[0].get_xlabel()


@pytest.mark.slow
def test_the_critical_point_of_an_own_action():
    def family(shape, kappa):
        return p4.CustomAction(p4.Phi4(shape, kappa, lam=1).action, shape, z2_symmetric=True)

    options = {"bracket": (0.2, 0.5), "sizes": [4, 6, 8, 12], "n_steps": 600}
    point = sound(lambda seed: p4.critical_point(family=family, seed=seed, **options))
    assert_agree(point.coupling, 0.3403005)


@pytest.mark.parametrize("powers", [{2: 12, 4: -5, 6: 0.625}, {2: 4, 4: -1, 6: 0.125}], ids=str)
def test_a_first_order_is_named(powers):
    def family(shape, kappa):
        return p4.ScalarTheory(shape, kappa, powers)

    with pytest.warns(p4.ReliabilityWarning, match="first order"):
        point = p4.critical_point(family=family, bracket=(0.3, 0.8), sizes=[4, 6, 8], seed=0)
    assert not point.reliable and math.isnan(point.nu.value)
    assert_agree(point.coupling, p4.Estimate(0.53, 0.01))
    assert point.plot()[1].get_title() == "first order"


BAD = {
    "found no transition between": {"family": bare_mass, "bracket": (0, 1)},
    "must use its shape": {"family": lambda shape, x: bare_mass((8, 8), x), "bracket": (-9, 0)},
    "must be symmetric": {"family": partial(p4.Phi4, lam=1, h=0.1), "bracket": (0.1, 0.5)},
    "must return a theory": {"family": lambda shape, x: x, "bracket": (0, 1)},
    "two different numbers": {"family": bare_mass, "bracket": (1, 1)},
    "either lam, or a family": {"family": bare_mass},
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_family_is_refused(cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        p4.critical_point(sizes=[4, 8], seed=0, **BAD[cause])


class Crash(Exception):
    pass


STUDIES = {
    "HMC": partial(p4.scan, p4.Phi4((8, 2), 0.2, 0.5), [0.1, 0.3], n_samples=20_000),
    "linked chains": partial(p4.scan, BARE, values=[-1, -0.5], n_samples=20_000),
    "scan": partial(p4.scan, BARE, values=np.linspace(0, 1, 7), method="flow", n_samples=2000),
    "scaling": partial(p4.critical_point, 1, sizes=[4, 6, 8], n_steps=1000),
}


@pytest.mark.parametrize("stage", STUDIES)
def test_a_killed_study_goes_on_and_ends_where_an_unbroken_one_does(stage, tmp_path, monkeypatch):
    def crash(name, fraction):
        if name.startswith(stage) and fraction > 0.4:
            raise Crash

    monkeypatch.setattr("phi4nb.support.archive.CheckpointFile.due", True)
    monkeypatch.setattr("phi4nb.estimators.ladder.baseline.LEG_SECONDS", 1e-4)
    study, path, heard = STUDIES[stage], tmp_path / "study.phi4", []
    with pytest.raises(Crash):
        study(seed=3, checkpoint=path, progress=crash)
    resumed = study(checkpoint=path, progress=lambda name, fraction: heard.append((name, fraction)))
    assert resumed.columns() == study(seed=3).columns() and "seed=3" in resumed.call
    if stage in ("linked chains", "scaling"):
        assert min(done for name, done in heard if name.startswith(stage) and done) > 0.4
    assert not {"training", "placing rungs"} & {name for name, _ in heard}
    with pytest.raises(ValueError, match="another run"):
        study(seed=4, checkpoint=path)


def test_a_checkpoint_measures_an_own_observable_again(tmp_path):
    def found(factor):
        own = {"own": lambda phi: factor * phi.square().mean((1, 2))}
        return STUDIES["linked chains"](seed=0, observables=own, checkpoint=tmp_path / "run")["own"]

    assert np.allclose(2 * found(1).value, found(2).value)
