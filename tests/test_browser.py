"""The explorer in a real JupyterLab, driven as a user would drive it."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
pytestmark = pytest.mark.skipif(
    not BROWSER and not os.environ.get("PHI4NB_REQUIRE_BROWSER"),
    reason="no chromium on PATH: install it to test the explorer in JupyterLab",
)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=120_000)


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook that shows the explorer."""
    cells = [
        "import phi4nb as p4\nexplorer = p4.explore()\nexplorer",
        "explorer.learning.background.busy",
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(
            cells=list(map(nbformat.v4.new_code_cell, cells)), metadata=kernel
        ),
        tmp_path / "explore.ipynb",
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex()
    settings = tmp_path / "settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text(
        json.dumps({"fetchNews": "false", "checkForUpdates": False})
    )
    folders = {
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
    }
    environment = os.environ | {name: str(tmp_path / folder) for name, folder in folders.items()}
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
        f"--IdentityProvider.token={token}",
    ]
    options += ["--LabApp.expose_app_in_browser=True", "--LabApp.extension_manager=readonly"]
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=environment
    ) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}/lab/tree/explore.ipynb?token={token}"
        finally:
            server.terminate()


class Explorer:
    def __init__(self, page):
        self.page = page
        self.readout, self.status, self.canvas = (
            page.locator(f".phi4nb-{part}:visible") for part in ("readout", "status", "canvas")
        )

    def command(self, name, **arguments):
        self.page.evaluate(
            "([name, args]) => { window.jupyterapp.commands.execute(name, args) }",
            [name, arguments],
        )

    def click(self, text):
        self.page.locator(
            ".jp-OutputArea button:visible, .jp-OutputArea .lm-TabBar-tab", has_text=text
        ).click()

    def drag_kappa_to(self, fraction):
        before = self.readout.inner_text()
        track = self.page.locator(".phi4nb-kappa:visible .noUi-base").bounding_box()
        self.page.locator(".phi4nb-kappa:visible .noUi-handle").hover()
        self.page.mouse.down()
        self.page.mouse.move(track["x"] + fraction * track["width"], track["y"], steps=3)
        self.page.mouse.up()
        shown = self.page.locator(".phi4nb-kappa:visible .widget-readout").inner_text()
        expect(self.readout).to_contain_text(f"κ = {shown}")
        assert self.readout.inner_text() != before

    def number(self, pattern):
        expect(self.readout).to_contain_text(re.compile(pattern))
        return float(re.search(pattern + r"\s*(-?[\d.]+(e-\d+)?)", self.readout.inner_text())[1])

    def picture(self, name):
        """The canvas as it looks. Set PHI4NB_SCREENSHOTS to a folder to keep pictures."""
        self.page.wait_for_timeout(400)
        if folder := os.environ.get("PHI4NB_SCREENSHOTS"):
            self.page.locator(".jupyter-widget-tab").screenshot(path=Path(folder, f"{name}.png"))
        return self.canvas.screenshot()

    def changes_from(self, before, name):
        """Whether the picture changes. It may arrive later than the text."""
        return any(self.picture(name) != before for _ in range(100))


@pytest.mark.browser
def test_explorer_shows_the_physics(lab):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=QUIET)
        page = browser.new_page(viewport={"width": 1400, "height": 1100})
        page.set_default_timeout(120_000)
        page.goto(lab)
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget"
            "?.sessionContext?.session?.kernel?.status === 'idle'"
        )
        explorer = Explorer(page)
        explorer.command("notebook:run-all-cells")

        expect(explorer.status).to_have_text("Done.")
        explorer.drag_kappa_to(0.4)
        disordered, one_peak = explorer.number(r"⟨\|M\|⟩ ="), explorer.picture("symmetric")
        explorer.drag_kappa_to(0.93)
        assert disordered < 0.15 and explorer.number(r"⟨\|M\|⟩ =") > 2
        assert explorer.changes_from(one_peak, "broken")
        explorer.drag_kappa_to(0.825)
        still = explorer.picture("critical")
        page.locator(".widget-play:visible button").first.click()
        page.wait_for_timeout(1500)
        assert explorer.changes_from(still, "playing")
        page.locator(".widget-play:visible button").first.click()

        explorer.click("Free energy")
        start = explorer.number("HMC at.*?F/V =")
        explorer.drag_kappa_to(0.9)
        by_hmc, curve_only = explorer.number("HMC at.*?F/V ="), explorer.picture("curve")
        assert by_hmc < start - 0.1
        explorer.click("Add flow point")
        assert explorer.number("Flow at.*?F/V =") == pytest.approx(by_hmc, abs=5e-3)
        assert explorer.changes_from(curve_only, "flow-point")
        expect(explorer.status).to_contain_text(re.compile(r"Exact value.* [0-5] more"))
        explorer.picture("with-exact")
        explorer.click("Cancel")
        expect(explorer.status).to_have_text("Cancelled.")

        explorer.command("apputils:change-theme", theme="JupyterLab Dark")
        expect(page.locator("body")).to_have_attribute("data-jp-theme-light", "false")
        explorer.click("Flow training")
        expect(explorer.readout).to_contain_text("untrained")
        untrained = explorer.picture("untrained")
        explorer.click("Start")
        expect(explorer.readout).to_contain_text("Step")
        expect(explorer.status).to_have_text("Done.")
        assert explorer.number("ESS =") > 0.9 and explorer.number("ln Z ≈") == pytest.approx(
            91.437, abs=0.05
        )
        assert explorer.changes_from(untrained, "trained")

        explorer.click("NICE")
        expect(explorer.readout).to_contain_text("untrained")
        explorer.click("Start")
        expect(explorer.readout).to_contain_text("Step")
        last_cell = page.locator(".jp-CodeCell").nth(1)
        last_cell.locator(".cm-content").click()
        explorer.command("notebook:run-cell")  # the notebook answers while the flow trains
        expect(last_cell.locator(".jp-OutputArea-output")).to_have_text("True")
        explorer.click("Stop")
        expect(explorer.status).to_have_text("Cancelled.")
        assert (
            explorer.number("ESS =") < 0.9
            and page.locator(".jp-OutputArea img:visible").count() == 1
        )
        browser.close()
