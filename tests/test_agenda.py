"""Whatever a user does to the explorer, and in whichever order, it keeps its word."""

import csv
import time
from collections import Counter
from functools import partial

import pytest

import phi4nb as p4
from phi4nb.support.seeds import numpy_generator
from phi4nb.widgets.curves import sweep
from phi4nb.widgets.views import learning, scaling, thermodynamics, view

SHAPES, LAMS, KAPPAS = [(4, 2), (6, 2)], [0.022, 0.5], [0.1, 0.2, 0.25]


@pytest.fixture
def explorer(monkeypatch):
    """One whose every task takes a moment."""
    monkeypatch.setattr(sweep, "AUTOMATIC", sweep.AUTOMATIC._replace(n_thermalization=20))
    monkeypatch.setitem(sweep.STATISTICS, "quick", 250)
    monkeypatch.setitem(sweep.STATISTICS, "better", 260)
    monkeypatch.setattr(thermodynamics, "POINT_SAMPLES_PER_STEP", 8)
    monkeypatch.setattr(thermodynamics, "N_EXACT_POINTS", 1)
    monkeypatch.setattr(learning, "training_options", lambda *subject: {"steps": 12})
    monkeypatch.setattr(learning, "REFERENCE_STEPS", (60, 60))
    monkeypatch.setattr(scaling, "SIZES", (4, 6, 8))
    monkeypatch.setattr(view, "REST_SECONDS", 0)
    explorer = p4.explore(SHAPES[0], KAPPAS[0])
    explorer.current.lattice.options = [(str(shape), shape) for shape in SHAPES]
    yield explorer
    explorer.close()
    for each in explorer.children:
        each.background.wait()


def status(tab):
    return tab.background.status.value.partition(">")[2].removesuffix("</span>")


def press_resume(tab):
    if tab.background.resume_button.layout.display != "none":
        tab.background.resume_button.click()


class User:
    """Acts only on the tab in front, and remembers what it has asked for."""

    def __init__(self, explorer, rng):
        self.explorer, self.rng, self.points, self.training = explorer, rng, Counter(), None

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def act(self):
        explorer, tab = self.explorer, self.explorer.current
        choices = [
            (explorer, "selected_index", [0, 1, 1, 2, 2, 3, 4]),
            (explorer, "selected_index", [1, 2]),
            (tab.kappa, "value", KAPPAS),
            self.pick([(tab.lam, "value", LAMS), (tab.lattice, "value", SHAPES)]),
            (tab.statistics, "value", ["quick", "better"]),
        ]
        buttons = [tab.background.cancel_button.click, partial(press_resume, tab)]
        if tab is explorer.free_energy:
            choices += [(self.pick([tab.show_hmc, tab.show_exact]), "value", [True, False])]
            buttons += [self.add_point] * 2
        if tab is explorer.learning:
            choices += [(tab.architecture, "value", ["spectral", "nice"])]
            buttons += [self.train] * 3
        changes = [
            partial(setattr, item, name, self.pick(values)) for item, name, values in choices
        ]
        self.pick([*changes, *buttons])()
        if self.training != (tab.theory, explorer.learning.architecture.value):
            self.training = None

    def add_point(self):
        self.explorer.free_energy.add_button.click()
        self.points[self.explorer.current.theory] += 1

    def train(self):
        self.explorer.learning.start_button.click()
        self.training = self.explorer.current.theory, self.explorer.learning.architecture.value


def assert_honest(tab, is_in_front, has_request):
    """What a tab shows belongs to the settings, and its status says what it does."""
    with tab.background.lock:
        theory, busy, said = tab.theory, tab.background.busy, status(tab)
        assert said in ("", "Done.", "Paused.", "Cancelled.") or (busy and said.endswith("…"))
        assert busy == said.endswith("…") and (is_in_front or has_request or not busy)
        can_resume = tab.background.resume_button.layout.display != "none"
        assert can_resume == (said in ("Paused.", "Cancelled."))
        if is_in_front:
            assert said != "Paused." and not (said == "Done." and tab._picture.stale)
        if not tab._picture.stale:
            titles = " ".join(getattr(panel, "title", "") for panel in tab._picture.shown.panels)
            expected = {"Flow training": str(theory), "Phase diagram": f"λ = {theory.lam:g}:"}.get(
                tab.title, f"λ = {theory.lam:g} "
            )
            assert expected in f"{titles} {tab.readout.value}"


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_random_actions_lose_no_request_and_show_nothing_stale(explorer, seed):
    user = User(explorer, numpy_generator(seed))
    energy, training = explorer.free_energy, explorer.learning
    for count in range(1, 241):
        user.act()
        time.sleep(user.pick([0, 0, 0.002, 0.03]))
        for tab in explorer.children:
            has_request = {energy: user.points, training: user.training}.get(tab)
            assert_honest(tab, tab is explorer.current, has_request)
        if count % 80 == 0 or (user.training and count % 10 == 0):
            explorer.selected_index = 2
            press_resume(training)
            assert status(training.wait()) == "Done." and training.flow.theory == training.theory
            assert not user.training or len(training.flow.history) >= 12

    explorer.selected_index = 1
    energy.show_exact.value = energy.show_hmc.value = True
    for theory in {*user.points, energy.theory}:
        energy.lattice.value, energy.lam.value = theory.shape, theory.lam
        energy.kappa.value = theory.kappa
        press_resume(energy)
        assert status(energy.wait()) == "Done."
        for method in ("HMC", "Exact"):
            assert f"{method} at κ = {theory.kappa:g}:" in energy.readout.value
    assert Counter(point.theory for point in energy.flow_points) == user.points


def test_start_waits_for_the_mark_and_the_statistics_leave_it_alone(explorer, monkeypatch):
    monkeypatch.setattr(learning, "training_options", lambda *subject: {"steps": 10**5})
    explorer.selected_index, tab = 2, explorer.learning
    tab.architecture.value = "nice"
    tab.start_button.click()
    while not tab.data["step"]:
        time.sleep(0.01)
    job = tab.background.job
    tab.statistics.value, explorer.selected_index = "better", 0
    assert tab.background.job is job and "The exact ln Z is" in tab.readout.value
    tab.kappa.value = 0.2
    assert tab._picture.stale and not tab.background.busy


def test_saving_refuses_a_dimmed_picture_and_names_the_theory(explorer, tmp_path, monkeypatch):
    def saved_row(tab):
        tab.save(tmp_path / "table.csv")
        with open(tmp_path / "table.csv", encoding="utf-8-sig") as stream:
            return list(csv.DictReader(stream))[-1]

    monkeypatch.chdir(tmp_path)
    tab = explorer.magnetization.wait()
    with tab.background.lock:  # so that no picture comes in between
        tab.h.value = 0.01
        for tab._saver.format.value in (".csv", ".png", ".html"):
            tab._saver.button.click()
            assert tab._saver.outcome.value.startswith("Not saved") and not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="no numbers"):
        saved_row(explorer.learning)
    explorer.learning.train()
    for tab in (explorer.magnetization, explorer.free_energy, explorer.learning.wait()):
        row = saved_row(tab)
        assert (row["shape"], row["lam"], row["h"]) == ("4x2", "0.022", "0.01")
    assert row["kappa"] == "0.1" and saved_row(explorer.scaling)["lam"] == "0.022"


def test_kappa_follows_the_transition_unless_a_program_has_assigned_it():
    tab = p4.widgets.PhaseDiagramView((64, 64), kappa=0.271)
    tab.lam.value = 1.0
    assert tab.theory.kappa == pytest.approx(0.3403, abs=1e-3) and "critical" in tab.readout.value
    tab.h.value = 0.01
    assert "critical" not in tab.readout.value and "no sharp transition" in tab.readout.value
    tab.kappa.value, tab.lam.value = 0.3, 0.5
    assert tab.theory.kappa == 0.3
    tab._picture.control_kappa = 0.343  # as the page does
    tab.lam.value = 0.022
    assert tab.theory.kappa == pytest.approx(0.271, abs=1e-3)
    tab.close()
    tab.background.wait()
