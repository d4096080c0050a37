import json
import threading

import matplotlib.pyplot as plt
import numpy as np
import pytest

import phi4nb as p4
from helpers import assert_agree
from phi4nb.support.context import RunContext
from phi4nb.widgets import (
    FreeEnergyView,
    LearningView,
    MagnetizationView,
    PhaseDiagramView,
    ScalingView,
)
from phi4nb.widgets.curves.station import Station


def test_only_the_latest_settings_are_shown_and_no_thread_is_left(tmp_path):
    threads, figures = set(threading.enumerate()), plt.get_fignums()
    view = MagnetizationView(shape=(16, 2)).wait()
    for shape in [(32, 32), (64, 8), (8, 8)]:
        view.lattice.value = shape
    view.wait()
    assert view.sweep.theory.shape == (8, 8) and set(view.data["shape"]) == {"16x2", "8x8"}
    assert set(threading.enumerate()) <= threads and plt.get_fignums() == figures

    before = bytes(view.canvas.value)
    view.play.value = 10
    assert bytes(view.canvas.value) != before
    view.more.value = True
    assert "susceptibility χ" in [ax.get_ylabel() for ax in view.figure.axes]
    view.save(tmp_path / "figure.svg")
    view.save(tmp_path / "data.csv")
    assert "<svg" in (tmp_path / "figure.svg").read_text(encoding="utf-8")
    assert np.array_equal(
        p4.read_history(tmp_path / "data.csv", "abs_magnetization"), view.data["abs_magnetization"]
    )

    first = view.scans[0.022, (16, 2)]
    view.lattice.value = (16, 2)  # going back is free: no wait
    assert view.sweep.scan is first and "Flow at" in view.readout.value
    view.wait()


def test_errors_appear_as_a_sentence():
    view = MagnetizationView(shape=(10**6, 10**6)).wait()
    assert (
        "That did not work" in view.background.status.value
        and "memory" in view.background.status.value
    )
    assert "no broken phase" in ScalingView(kappa=0.2, lam=0).wait().readout.value


def test_an_unreliable_flow_point_is_marked_with_its_reason():
    view = FreeEnergyView(shape=(8, 2), kappa=0.32)
    view.show_exact.value = view.show_hmc.value = False
    view.wait()
    untrained = p4.NiceFlow(view.theory)
    point = p4.free_energy(view.theory, "flow", flow=untrained, n_samples=2000, seed=0)
    view.flow_points.append(point)
    view.draw()
    assert view.data["reliable"][view.data["method"].index("flow")] is False
    assert "Not reliable" in view.readout.value and point.warnings[0][:10] in view.readout.value


@pytest.mark.slow
def test_domain_walls_spoil_a_flow_point_but_not_the_curve():
    view = FreeEnergyView(shape=(128, 2), kappa=0.32).wait()
    view.add_flow_point()
    view.quantity.value = "pressure"
    data = view.wait().data
    assert data["reliable"][data["method"].index("flow")] is False
    assert "Not reliable" in view.readout.value and "exact" in data["method"]
    # The curve's own flows miss the same domain walls, but their chains make up for it.
    for result in view.flow_curve.results[::10]:
        assert abs(result.log_z.pull(p4.exact_log_z(result.theory))) < 7  # Student's t at 1e-7


def test_training_stops_and_goes_on():
    view = LearningView(shape=(8, 2)).wait()
    view.architecture.value = "nice"
    steps = []
    for _ in range(2):
        drawn, before = threading.Event(), len(view.wait().data["step"])
        view.readout.observe(
            lambda _, e=drawn, n=before: len(view.data["step"]) > n and e.set(), "value"
        )
        view.start_button.click()
        assert drawn.wait(60)
        view.stop_button.click()
        steps.append(len(view.wait().data["step"]))
    assert 0 < steps[0] < steps[1] and "Cancelled" in view.background.status.value
    view.kappa.value = 0.2
    assert len(view.wait().data["step"]) == steps[1] and view.flow.theory.kappa == 0.2
    view.restart()
    assert view.wait().data["step"] == []


@pytest.mark.parametrize("options", [{"h": 0.05}, {"antiperiodic": 0}])
def test_tabs_share_the_settings_and_the_curve(options, tmp_path):
    explorer = p4.explore((6, 2), lam=0.5, **options)
    explorer.free_energy.show_exact.value = False
    curve = explorer.wait().magnetization.flow_curve
    assert not explorer.free_energy.started and curve.kappas[[0, -1]].tolist() == [0, 0.41]
    explorer.selected_index = 1
    assert explorer.current.flow_curve is curve  # at once
    for result in curve.results[::20]:
        assert result.theory == p4.Phi4((6, 2), result.theory.kappa, 0.5, **options)
        assert abs(result.log_z.pull(p4.exact_log_z(result.theory))) < 7
    explorer.save(tmp_path / "both.html")
    page = (tmp_path / "both.html").read_text("utf-8")
    saved = json.loads(page.split('application/json">')[1].split("</script>")[0])
    assert [tab["title"] for tab in saved["tabs"]] == ["Magnetization", "Free energy"]
    explorer.close()


def test_a_hopeless_flow_is_flagged_and_its_error_covers_the_truth():
    theory = p4.Phi4((32, 4), 0.3, 0.022)
    (result,) = Station(theory, p4.NiceFlow(theory), np.empty(0), RunContext(0)).results
    assert not result.reliable and "overlap" in result.warnings[0]
    assert_agree(result.log_z, p4.exact_log_z(theory))


def test_a_replaced_or_closed_explorer_stops():
    old = p4.explore((64, 64))
    new = p4.explore((64, 64))
    assert not old.current.background.busy and new.current.background.busy
    new.close()
    for explorer in (old, new):
        explorer.current.background.wait()
        assert explorer.current.flow_curve is None or len(explorer.current.flow_curve) < 20
    new.current.lam.value = 0.5
    assert not new.current.background.busy


def test_a_cancelled_view_says_so_and_can_go_on(tmp_path):
    view = MagnetizationView((4, 2), start=False)
    with view.background.lock:  # so that no picture comes in between
        view.restart()
        view.background.cancel()
    assert view.wait().readout.value == "Cancelled."
    with pytest.raises(ValueError, match="no picture"):
        view.save(tmp_path / "page.html")
    view.background.resume_button.click()
    view.save(tmp_path / "page.html")  # it waits for the first picture
    assert "⟨|M|⟩" in view.readout.value
    view.close()
    view.background.wait()


@pytest.mark.parametrize("shape", [(12,), (3, 3, 3)])
def test_other_dimensions_and_the_free_field(shape):
    view = MagnetizationView(shape, kappa=0.1, lam=0).wait()
    assert "Done" in view.background.status.value and len(view.figure.axes) == 4
    result = view.flow_curve.at(0.1)
    assert abs(result.log_z.pull(p4.exact_log_z(result.theory))) < 7


def test_the_stored_line_agrees_with_the_published_point():
    line = PhaseDiagramView(start=False).data
    index = line["lam"].index(1)
    assert_agree(p4.Estimate(line["kappa"][index], line["kappa_error"][index]), 0.3403005)


def test_progress_can_stop_an_exact_result():
    def impatient(stage, fraction):
        raise InterruptedError(stage)

    with pytest.raises(InterruptedError, match="transfer matrix"):
        p4.exact_log_z(p4.Phi4((24, 7), 0.2, 0.3), progress=impatient)


def test_the_tabs_follow_the_kind_of_theory():
    explorer = p4.explore(shape=(4, 4), kappa=0.34, lam=1)
    explorer.pause()
    view = explorer.phase_diagram
    view.model.value = "two components"
    assert view.theory.n_components == 2 and 0.45 < view.kappa.value < 0.6
    explorer.selected_index = 3
    view.pick(0.7, 1)
    assert "bound vortices" in view.wait().readout.value
    assert view.figure.axes[-1].get_ylabel() == "direction in °"
    view.model.value, view.lattice.value = "φ⁴ + 0.01 φ⁶", (4, 4, 4)
    assert view.theory.potential.powers[6] == 0.01 and view.kappa.value < 0.4
    assert view.wait().figure.axes[1].images[0].get_array().shape == (9, 9)  # four slices
    explorer.close()


def test_a_curve_of_two_components_agrees_with_the_exact_ring():
    theory = p4.Phi4((8,), 0.4, 1, n_components=2)
    station = Station(theory, p4.MultiscaleFlow(theory), np.array([0.42]), RunContext(seed=0))
    for result in station.results:
        assert_agree(result.log_z, p4.exact_log_z(result.theory))
    chain = p4.hmc(station.results[-1].theory, 2000, seed=0)
    for name, found in station.results[-1].observables.items():
        assert_agree(found, chain.estimate(name))


def test_the_explorer_opens_on_a_users_theory(tmp_path):
    film = p4.ScalarTheory((2, 4), (0.1, 0.2), {2: 1, 6: 0.1}, open=0)
    view = FreeEnergyView(film, start=False)
    assert view.theory == film and {len(shape) for _, shape in view.lattice.options} == {2}
    view.show_exact.value = False
    view.begin()
    view.save(tmp_path / "table.csv")
    assert "0.1 φ^6" in (tmp_path / "table.csv").read_text("utf-8-sig")
    view.kappa.value = 0.4
    assert view.theory.kappa == (0.2, 0.4)
    view.close()
    with pytest.raises(TypeError, match="the explorer needs"):
        p4.explore(p4.CustomAction(film.action, film.shape))


@pytest.mark.slow
def test_the_infinite_lattice_has_a_sharp_transition():
    view = MagnetizationView(shape=(4, 4), kappa=0.34, lam=1, start=False)
    view.show_hmc.value, view.show_infinite.value = False, True
    view.begin()
    (curve,) = view.wait()._infinite("abs_magnetization")
    assert (curve.y[curve.x < 0.339] < 0.01).all() and (curve.y[curve.x > 0.342] > 0.5).all()
    assert np.abs(curve.x - 0.3403).min() < 1e-3
    view.close()


def test_exact_points_show_for_a_kappa_on_each_axis():
    view = FreeEnergyView(theory := p4.Phi4((4, 2), (0.1, 0.2), 1), start=False)
    exact = p4.free_energy(theory, "exact")
    assert view._of_this_theory([exact, None]) == [exact]
    view.close()
