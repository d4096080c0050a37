"""The explorer's times in a real JupyterLab and Chromium, and the errors of its flow curve."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import expect

import phi4nb as p4
from common import check, finish, show
from lab import TIMEOUT_MS, Lab, opened, write_notebook
from phi4nb.widgets.curves.critical_line import Grid, highest_kappa
from phi4nb.widgets.curves.flow_curve import FlowCurve

expect.set_options(timeout=TIMEOUT_MS)
CELLS = [
    "import phi4nb as p4\nbusy = p4.Phi4((8, 8), 0.3, 0.1)",
    "explorer = p4.explore()\nexplorer",
    "import time\nwhile not explorer.current._curves.flow.is_placed: time.sleep(0.05)\n'placed'",
    "end = time.time() + 8\nwhile time.time() < end: p4.free_energy(busy)\n'over'",
    "explorer = p4.explore((128, 128))\nexplorer",
    "explorer.close()",
]
# From the input event to the task after the next frame, which runs once that frame is painted.
PAINT_TIMER = """
window.paints = [];
for (const type of ["input", "keydown"]) addEventListener(type, (event) => {
  requestAnimationFrame(() => {
    const channel = new MessageChannel();
    channel.port1.onmessage = () => paints.push(performance.now() - event.timeStamp);
    channel.port2.postMessage(0);
  });
}, true);
"""


def check_paints(lab: Lab, name: str) -> None:
    """Drag the first slider across, and step it back with a key."""
    page, slider = lab.page, lab.page.get_by_role("slider").first.element_handle()
    slider.scroll_into_view_if_needed()
    box, seen = slider.bounding_box(), set()
    page.mouse.move(box["x"] + 0.1 * box["width"], middle := box["y"] + box["height"] / 2)
    page.mouse.down()
    page.evaluate("paints.length = 0")
    for fraction in np.linspace(0.1, 0.9, 25):
        page.mouse.move(box["x"] + fraction * box["width"], middle)
        page.wait_for_timeout(40)
        seen.add(slider.get_attribute("aria-valuenow"))
    page.mouse.up()
    for _ in range(15):
        page.keyboard.press("ArrowLeft")
        page.wait_for_timeout(40)
    paints = page.evaluate("paints")
    check(f"{name}: values seen", len(seen), at_least=10)
    check(
        f"{name}: median {np.median(paints):.0f} ms to paint a move, slowest",
        max(paints),
        at_most=50,
    )


def seconds_to_stop(lab: Lab) -> float:
    start = time.perf_counter()
    while lab.is_computing(0.2):
        pass
    return time.perf_counter() - start


def compile_kernels() -> None:
    """That happens once after an installation, and is not counted."""
    p4.explore().wait().close()
    critical = p4.Phi4((64, 64), 0.2705, 0.022)
    FlowCurve(critical, Grid.of(critical, highest_kappa(critical)), seed=0).step()


def in_the_browser() -> None:
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder:
        write_notebook(notebook := Path(folder, "explore.ipynb"), CELLS)
        with opened(notebook) as lab:
            lab.page.evaluate(PAINT_TIMER)
            start = time.perf_counter()
            lab.run_cell(0)
            expect(lab.page.locator(".jp-InputPrompt").first).to_have_text("[1]:")
            print(f"       seconds for import phi4nb: {time.perf_counter() - start:.2g}")
            start = time.perf_counter()
            lab.run_cell(1)
            lab.page.wait_for_function("document.querySelector('.phi4nb-canvas canvas')")
            check("seconds to the first picture", time.perf_counter() - start, at_most=3)
            lab.run_cell(2).wait_for(state="attached")
            check("seconds to the flow's whole curve", time.perf_counter() - start, at_most=15)

            expect(lab.status).to_have_text("Done.")
            check_paints(lab, "magnetization")
            lab.run_cell(3)
            check_paints(lab, "magnetization, while a cell runs")
            expect(lab.page.locator(".jp-Cell").nth(3)).to_contain_text("'over'")
            lab.click("Free energy")
            expect(lab.status).to_contain_text("Exact value")
            check_paints(lab, "free energy, while exact values arrive")
            lab.click("Scaling")
            expect(lab.status).to_have_text("Done.")
            check_paints(lab, "scaling")

            for seconds in (2, 5, 9, 14):  # so as to meet each kind of work
                lab.run_cell(4)
                lab.page.wait_for_timeout(1000 * seconds)
                lab.run_cell(5)
                check(f"seconds to stop 128×128 after {seconds} s", seconds_to_stop(lab), at_most=2)


def curve_of(theory: p4.Phi4, seed: int) -> FlowCurve:
    curve = FlowCurve(theory, Grid.of(theory, highest_kappa(theory)), seed)
    while not curve.has_rounds(2):  # the statistics "quick"
        curve.step()
    return curve


def errors() -> None:
    """Every sixth stop of five curves: ln Z against the exact value, the rest against long HMC."""
    rows = []
    for theory in [
        p4.Phi4((16, 2), 0.3, 0.022),
        p4.Phi4((12, 2), 0.3, 1, h=0.05),
        p4.Phi4((16, 2), 0.3, 0.1, antiperiodic=0),
        p4.Phi4((16, 4), 0.27, 0.022),
    ]:
        scans = [curve_of(theory, seed).snapshot.scan for seed in range(5)]
        pulls: dict[str, list[float]] = {}
        for known in p4.scan(theory, scans[0].kappas[2::6], n_samples=6_000_000, seed=0):
            for ours in (scan.at(known.theory.kappa) for scan in scans):
                pulls.setdefault("log_z", []).append(ours.log_z.pull(p4.exact_log_z(ours.theory)))
                for name in ("abs_magnetization", "susceptibility", "binder_cumulant"):
                    pull = ours.observables[name].pull(known.observables[name])
                    pulls.setdefault(name, []).append(pull)
        spreads = [float(np.sqrt(np.mean(np.square(each)))) for each in pulls.values()]
        check(f"largest spread of the pulls on {theory}", max(spreads), at_most=1.4)
        rows.append([theory, *(f"{spread:.2f}" for spread in spreads)])
    show("Spread of the pulls", ["theory", "ln Z", "⟨|M|⟩", "χ", "Binder"], rows)


def large_errors() -> None:
    """A dozen stops of several curves against tensor networks. Neighbouring stops err together."""
    rows = []
    for size, n_curves in [(32, 4), (64, 2)]:
        theory = p4.Phi4((size, size), 0.27, 0.022)
        scans = [curve_of(theory, seed).snapshot.scan for seed in range(n_curves)]
        pulls = []
        for kappa in scans[0].kappas[5 :: len(scans[0]) // 12]:
            points = [scan.at(kappa) for scan in scans]
            target = min(point.log_z.error for point in points) / 2
            known = p4.free_energy(points[0].theory, "tensor", target_error=target, max_seconds=30)
            pulls += [
                [point.log_z.pull(known.log_z), point.mean_action.pull(known.mean_action)]
                for point in points
                if point.reliable
            ]
        spreads, largest = np.sqrt(np.mean(np.square(pulls), 0)), np.abs(pulls).max(0)
        check(f"spread of the pulls of ln Z on {theory}", spreads[0], 0.75, 1.25)
        check("the largest pull of ln Z or ⟨S⟩", largest.max(), at_most=4)
        rows.append([f"{size}×{size}", len(pulls), spreads.round(2), largest.round(1)])
    show("Against tensors: ln Z and ⟨S⟩", ["lattice", "points", "spread", "largest pull"], rows)


def lattices() -> None:
    compile_kernels()
    rows = []
    for size in (32, 64, 128):
        start = time.perf_counter()
        view = p4.widgets.MagnetizationView((size, size), start=False)
        view.show_hmc.value = False
        view.restart()
        view.pictured.wait()
        first, curve = time.perf_counter() - start, view.wait().flow_curve
        times = (f"{seconds:.0f} s" for seconds in (first, time.perf_counter() - start))
        rows.append([f"{size}×{size}", *times, len(curve), f"{curve.reliable.mean():.0%}"])
    show("Flow curves", ["lattice", "first picture", "done", "stops", "reliable"], rows)


def nice() -> None:
    view = p4.widgets.LearningView(start=False)
    view.architecture.value = "nice"
    view.train()
    ess = view.wait(20).data["ess"]
    view.close()
    print(f"       NICE on {view.flow.theory} starts with an ESS of {np.mean(ess[:5]):.2g}")
    check("NICE's ESS after 20 s", np.mean(ess[-20:]), at_least=0.4)


PARTS = {part.__name__: part for part in (in_the_browser, nice, errors, large_errors, lattices)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all by default")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
    finish()


if __name__ == "__main__":
    main()
