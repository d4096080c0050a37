"""The explorer in a real JupyterLab, as a saved page and on the site, driven as a user would."""

import os
import re
import shutil
import sys

import pytest
from playwright.sync_api import expect

import phi4nb as p4
from lab import BROWSER, LAB_ARGUMENTS, ROOT, TIMEOUT_MS, browser_page, opened, write_notebook

pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(
        not BROWSER and not os.environ.get("PHI4NB_REQUIRE_BROWSER"),
        reason="no chromium on PATH: install it to test the explorer in JupyterLab",
    ),
]
expect.set_options(timeout=TIMEOUT_MS)
M = r"Flow at.*?⟨\|M\|⟩ ="


def await_paint(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def number(page, pattern):
    await_paint(page)
    readout = page.locator(".phi4nb-readout:visible")
    expect(readout).to_contain_text(re.compile(pattern))
    return float(re.search(pattern + r"\s*(-?\d+(\.\d+)?(e-\d+)?)", readout.inner_text())[1])


def drag(page, fraction, name="κ"):
    """Drag a slider to this fraction of its length, and return its value."""
    slider = page.get_by_role("slider", name=name, exact=True)
    slider.hover()
    box = slider.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + fraction * box["width"], box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()
    await_paint(page)
    return float(slider.get_attribute("aria-valuenow"))


def panel(page, index):
    return page.locator(".phi4nb-panel:visible canvas").nth(index)


def pixels(page, index):
    return panel(page, index).evaluate("canvas => canvas.toDataURL()")


def assert_slider_shows_the_transition(page):
    drag(page, 0.02)
    disordered, one_peak, speckled = number(page, M), pixels(page, 1), pixels(page, 2)
    kappa = drag(page, 0.98)
    assert number(page, M) > 3 * disordered and number(page, "Flow at κ =") == kappa
    assert pixels(page, 1) != one_peak and pixels(page, 2) != speckled
    page.keyboard.press("ArrowLeft")
    assert 0.9 * kappa < number(page, "Flow at κ =") < kappa
    page.keyboard.press("ArrowRight")
    assert number(page, "Flow at κ =") == kappa


def test_the_tabs_show_the_physics_and_share_their_settings(tmp_path):
    cells = [
        "import phi4nb as p4\ne = p4.explore((16, 4))\ne",
        "e.current.theory",
        "e.learning.background.busy",
        "e.current.figure.axes[0].get_xlim()[0] == 0",
    ]
    write_notebook(notebook := tmp_path / "explore.ipynb", cells)
    with opened(notebook) as lab:
        page = lab.page
        lab.run_cell(0)
        expect(lab.status).to_have_text("Done.")
        assert_slider_shows_the_transition(page)
        assert drag(page, 0) > 0.2  # it opened on the transition
        lab.click("all κ")
        assert drag(page, 0) == 0
        drag(page, 0.8)
        expect(lab.run_cell(3)).to_have_text(re.compile("True"))  # a saved figure has all κ too
        box = panel(page, 0).bounding_box()
        page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 100, steps=3)
        page.mouse.up()
        assert 0.15 < drag(page, 0) < (kappa := drag(page, 1)) < 0.32
        expect(lab.run_cell(1)).to_contain_text(f"kappa={kappa}")
        lab.click("Save")
        expect(page.get_by_text("Saved phi4nb-magnetization.html")).to_be_visible()
        assert (tmp_path / "phi4nb-magnetization.html").exists()

        lab.click("Free energy")
        assert number(page, "Flow at κ =") == kappa
        lab.click("Add flow point")
        on_the_curve = number(page, "Flow at.*?F/V =")
        assert number(page, "Flow point at.*?F/V =") == pytest.approx(on_the_curve, abs=2e-3)
        expect(lab.readout).to_contain_text(f"Exact at κ = {kappa}:")
        lab.click("pressure")
        assert number(page, "Flow at.*?P =") == -on_the_curve
        page.get_by_label("HMC", exact=True).last.uncheck()
        expect(lab.readout).not_to_contain_text("HMC")

        lab.command("apputils:change-theme", theme="JupyterLab Dark")
        expect(page.locator("body")).to_have_attribute("data-jp-theme-light", "false")
        lab.click("Flow training")
        lab.click("multiscale")
        expect(lab.readout).to_contain_text(re.compile("untrained.*exact", re.S))
        lab.click("Start")
        expect(lab.readout).to_contain_text("Step 600")
        assert number(page, "ln Z ≈") == pytest.approx(number(page, "exact ln Z is"), abs=0.3)
        for drawn in (4, 64):
            page.wait_for_function(f"document.body.innerText.includes('{drawn} of 64 sites drawn')")
        drag(page, 0.3)
        expect(lab.readout).to_contain_text(re.compile("Step 600.*from another κ", re.S))
        lab.click("NICE")
        expect(lab.readout).to_contain_text("untrained")
        lab.click("Start")
        expect(lab.readout).to_contain_text(re.compile("Step.*exact ln Z", re.S))
        lab.choose("statistics", "better")  # which is nothing to a training
        expect(lab.canvas).to_have_css("opacity", "1")
        lab.choose("statistics", "quick")
        expect(lab.run_cell(2)).to_have_text("True")  # the notebook answers while the flow trains
        lab.click("Stop")
        expect(lab.status).to_have_text("Cancelled.")

        lab.click("Phase diagram")
        expect(lab.readout).to_contain_text("λ = 0.022")
        box = panel(page, 0).bounding_box()
        panel(page, 0).click(position={"x": 0.85 * box["width"], "y": 0.35 * box["height"]})
        expect(lab.readout).not_to_contain_text("λ = 0.022")
        expect(lab.readout).to_contain_text("broken")
        lam = number(page, "λ =")
        assert 0.2 < lam < 10
        expect(lab.run_cell(1)).to_contain_text(f"lam={lam}")

        lab.click("Scaling")
        expect(lab.readout).to_contain_text("Ising")
        expect(lab.status).to_have_text("Done.")
        for name in ("κ_c", "ν"):
            before = pixels(page, 1)
            assert drag(page, 0.5, name) == number(page, f"{name} =") and pixels(page, 1) != before


def test_a_busy_kernel_stops_no_slider_and_no_explorer_outlives_its_cell(tmp_path):
    cells = [
        "import phi4nb as p4\ne = p4.explore((8, 8))\ne",
        "old = e\ne = p4.explore((128, 128))\ne",
        "old.current.background.busy, e.current.background.busy",
        "e.close()",
        "p4.explore((64, 64))",
    ]
    write_notebook(notebook := tmp_path / "explore.ipynb", cells)
    with opened(notebook) as lab:
        lab.run_cell(0)
        expect(lab.status).to_have_text("Done.")
        lab.kernel.suspend()  # no kernel is busier than one that does not run at all
        assert_slider_shows_the_transition(lab.page)
        kappa = drag(lab.page, 0.5)
        lab.click("Free energy")
        expect(lab.page.locator(".phi4nb-value:visible")).to_have_text(str(kappa))
        lab.click("Magnetization")
        lab.choose("lattice", "64×64")
        expect(lab.canvas).to_have_css("opacity", "0.25")
        lab.kernel.resume()
        expect(lab.notice).to_contain_text("Sampling 64×64")
        lab.click("Cancel")
        expect(lab.notice).to_have_text("Cancelled.")
        lab.click("Save")
        expect(lab.page.get_by_text("Not saved: there is no picture")).to_be_visible()
        lab.choose("lattice", "8×8")
        expect(lab.canvas).to_have_css("opacity", "1")
        lab.choose("lattice", "128×128")
        expect(lab.notice).to_contain_text("Sampling 128×128")
        lab.command("notebook:clear-all-cell-outputs")
        assert any(not lab.is_computing() for _ in range(20))  # left alone, it would take minutes

        for _ in range(2):
            expect(lab.run_cell(1)).to_contain_text("Sampling 128×128")
            lab.page.wait_for_timeout(1000)
        expect(lab.run_cell(2)).to_have_text("(False, True)")
        lab.run_cell(3)
        assert any(not lab.is_computing() for _ in range(20))

        lab.run_cell(4)
        expect(lab.status).to_contain_text("…")
        lab.page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
        expect(lab.status).to_have_count(0)
        footer = lab.page.locator(".phi4nb-background:visible").last
        assert "has stopped" in footer.evaluate("node => getComputedStyle(node, '::after').content")


def test_stop_ends_a_loop_and_its_queue_and_no_bar_stays(tmp_path):
    cells = [
        "import phi4nb as p4\ntheory, chains, later = p4.Phi4((16, 8), 0.3, 0.022), [], False\n"
        "p4.free_energy(theory, n_samples=20_000, progress=True).method",
        "for kappa in (0.2, 0.25, 0.3):\n"
        "    chains.append(p4.hmc(theory.replace(kappa=kappa), 2_000_000, 4))\nlater = True",
        "later = True",
        "chain = p4.hmc(theory, 2_000_000, 4)",
        "later = True",
        "len(chains), chains[0].reliable, chain.reliable, later, p4.hmc(theory, 100).n_steps",
    ]
    write_notebook(notebook := tmp_path / "stop.ipynb", cells)
    with opened(notebook) as lab:
        expect(lab.run_cell(0).last).to_contain_text(re.compile("'(flow|bridge)'"))
        expect(lab.page.locator(".progress-bar:visible")).to_have_count(0)
        for index in (1, 3):
            output = lab.run_cell(index)
            lab.run_cell(index + 1)
            expect(output.first).to_contain_text(re.compile(r"HMC:\s+[1-9]"))
            lab.command("notebook:interrupt-kernel")
            expect(output.filter(has_text="The run was interrupted")).to_be_visible()
            expect(lab.page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
        expect(lab.run_cell(5).last).to_have_text("(1, False, False, False, 100)")
        expect(lab.page.locator(".progress-bar:visible")).to_have_count(0)


def test_the_first_notebook_leads_to_a_live_explorer_and_to_the_docs(tmp_path):
    assert f"py -m jupyterlab {LAB_ARGUMENTS}\n" in (ROOT / "README.md").read_text("utf-8")
    for folder in ("nbs", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    with opened(tmp_path / "nbs" / "index.ipynb", root=tmp_path) as lab:
        lab.command("notebook:run-all-cells")
        slider = lab.page.get_by_role("slider")
        expect(slider).to_be_in_viewport()
        expect(lab.status).to_have_text("Done.")
        expect(lab.page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
        expect(slider).to_be_in_viewport()
        expect(lab.page.locator(".progress-bar-danger")).to_have_count(0)
        assert_slider_shows_the_transition(lab.page)

        while (kappa := number(lab.page, "Flow at κ =")) != 0.3:
            slider.press("ArrowLeft" if kappa > 0.3 else "ArrowRight")
        lab.click("Free energy")
        for method in ("Exact", "Flow", "HMC"):  # the README's ln Z, over the volume
            density = number(lab.page, f"{method} at κ = 0.3:.*?F/V =")
            assert density == pytest.approx(-134.94267 / 128, abs=5e-3)
        expect(lab.page.locator(".phi4nb-hint:visible")).to_contain_text("err together")
        lab.click("Cancel")

        lab.run_cell(lab.page.evaluate("jupyterapp.shell.currentWidget.model.cells.length") - 1)
        lab.page.get_by_role("link", name="page for lecturers").click()
        rendered = lab.page.locator(".jp-MarkdownViewer:visible")
        expect(rendered.locator("h1")).to_contain_text("For lecturers")
        rendered.get_by_role("link", name="glossary").click()
        expect(rendered.locator("h1")).to_contain_text("Glossary")


def test_a_saved_page_needs_no_kernel_and_no_network(tmp_path):
    explorer = p4.explore((8, 2)).wait()
    explorer.free_energy.wait()
    explorer.magnetization.save(tmp_path / "one.html")
    explorer.save(tmp_path / "all.html")
    with browser_page(offline=True) as page:
        for name in ("one.html", "all.html"):
            page.goto((tmp_path / name).as_uri())
            assert_slider_shows_the_transition(page)
        kappa = drag(page, 0.5)
        page.get_by_role("button", name="Free energy").click()
        exact = p4.exact_log_z(p4.Phi4((8, 2), kappa, 0.022)).value
        assert number(page, "Flow at.*?F/V =") == pytest.approx(-exact / 16, abs=5e-3)


def test_colab_gets_a_page_that_works_without_a_widget(monkeypatch):
    explorer = p4.explore((8, 2))
    monkeypatch.setitem(sys.modules, "google.colab", object())
    shown = explorer._repr_mimebundle_()
    assert not any("widget" in kind for kind in shown)
    with browser_page(offline=True) as page:
        page.set_content(shown["text/html"])
        page.get_by_role("button", name="Free energy").click()
        flow, exact = (number(page, f"{name} at κ = 0.27:.*?F/V =") for name in ("Flow", "Exact"))
        assert flow == pytest.approx(exact, abs=5e-3)
        page.get_by_role("button", name="Magnetization").click()
        assert_slider_shows_the_transition(page)


def test_the_front_page_of_the_site_has_a_live_explorer():
    front_page = ROOT / "build" / "site" / "docs" / "index.html"
    if not front_page.exists() and not os.environ.get("PHI4NB_REQUIRE_BROWSER"):
        pytest.skip("the site is not built: run make docs")
    with browser_page(offline=True) as page:
        page.goto(front_page.as_uri())
        assert_slider_shows_the_transition(page)
        page.goto((front_page.parents[1] / "nbs" / "index.html").as_uri())
        expect(page.locator(".cell", has_text="p4.explore()").locator("img")).to_be_visible()
