import threading

import matplotlib.pyplot as plt
import numpy as np

import phi4nb as p4
from phi4nb.widgets import FreeEnergyView, LearningView, MagnetizationView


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


def test_errors_appear_as_a_sentence():
    view = MagnetizationView(shape=(10**6, 10**6)).wait()
    assert (
        "That did not work" in view.background.status.value
        and "memory" in view.background.status.value
    )


def test_an_unreliable_flow_point_is_marked_with_its_reason():
    view = FreeEnergyView(shape=(128, 2), kappa=0.32).wait()
    view.add_flow_point()
    view.quantity.value = "pressure"
    data = view.wait().data
    assert data["reliable"][data["method"].index("flow")] is False
    assert "Not reliable" in view.readout.value and "exact" in data["method"]


def test_training_stops_and_goes_on():
    view = LearningView(shape=(8, 8)).wait()
    view.architecture.value = "nice"
    steps = []
    for _ in range(2):
        drawn = threading.Event()
        view.wait().readout.observe(lambda _, drawn=drawn: drawn.set(), "value")
        view.start_button.click()
        assert drawn.wait(60)
        view.stop_button.click()
        steps.append(len(view.wait().data["step"]))
    assert 0 < steps[0] < steps[1] and "Cancelled" in view.background.status.value
