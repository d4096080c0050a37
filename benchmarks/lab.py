"""A real JupyterLab and a real browser, for the explorer's tests and its benchmark."""

import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nbformat
import psutil
from playwright.sync_api import Locator, Page, sync_playwright

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
TIMEOUT_MS = 120_000
ROOT = Path(__file__).parents[1]
LAB_ARGUMENTS = re.search(r"^LAB := (.*)", (ROOT / "Makefile").read_text("utf-8"), re.M)[1]


@contextmanager
def browser_page(width: int = 1400, **options: Any) -> Iterator[Page]:
    """A page that can reach only files and this machine. It fails on anything else, or an error."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=QUIET)
        page, faults = browser.new_page(viewport={"width": width, "height": 1100}, **options), []
        page.set_default_timeout(TIMEOUT_MS)

        def refuse(route: Any) -> None:
            faults.append(f"fetched {route.request.url}")
            route.abort()

        page.route(lambda url: url.startswith("http") and "//127.0.0.1:" not in url, refuse)
        page.on("pageerror", lambda error: faults.append(error.stack))
        yield page
        browser.close()
    assert not faults, faults


def write_notebook(path: Path, cells: list[str]) -> None:
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    code = list(map(nbformat.v4.new_code_cell, cells))
    nbformat.write(nbformat.v4.new_notebook(cells=code, metadata=kernel), path)


def _private_environment(folder: Path) -> dict[str, str]:
    """Settings of its own, so that the user's are neither read nor changed."""
    settings = folder / "settings" / "@jupyterlab" / "apputils-extension"
    settings.mkdir(parents=True, exist_ok=True)
    (settings / "notification.jupyterlab-settings").write_text(
        json.dumps({"fetchNews": "false", "checkForUpdates": False})
    )
    folders = {
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
    }
    return os.environ | {name: str(folder / own) for name, own in folders.items()}


class Lab:
    """An open notebook, driven as a user would drive it."""

    def __init__(self, page: Page, server: psutil.Process) -> None:
        self.page, self.server = page, server
        self.readout, self.status, self.canvas, self.notice = (
            page.locator(f".phi4nb-{part}:visible")
            for part in ("readout", "status", "canvas", "notice")
        )

    def command(self, name: str, **arguments: Any) -> None:
        script = "([name, args]) => { window.jupyterapp.commands.execute(name, args) }"
        self.page.evaluate(script, [name, arguments])

    def run_cell(self, index: int) -> Locator:
        """Start a cell, and return its output."""
        self.page.evaluate(
            f"window.jupyterapp.shell.currentWidget.content.activeCellIndex = {index}"
        )
        self.command("notebook:run-cell")
        return self.page.locator(".jp-Cell").nth(index).locator(".jp-OutputArea-output")

    def click(self, text: str) -> None:
        buttons = ".jp-OutputArea button:visible, .jp-OutputArea .lm-TabBar-tab"
        self.page.locator(buttons, has_text=text).click()

    def choose(self, setting: str, label: str) -> None:
        dropdown = self.page.locator(".widget-dropdown:visible", has_text=setting)
        dropdown.locator("select").select_option(label=label)

    @property
    def kernel(self) -> psutil.Process:
        return next(
            each for each in self.server.children() if "ipykernel" in " ".join(each.cmdline())
        )

    def is_computing(self, seconds: float = 0.5) -> bool:
        """Whether the kernel uses over a fifth of a core."""
        return self.kernel.cpu_percent(seconds) > 20


@contextmanager
def opened(notebook: Path, width: int = 1400, root: Path | None = None) -> Iterator[Lab]:
    """`notebook` with its kernel ready, in a JupyterLab started in `root` as `make lab` does."""
    root = root or notebook.parent
    place = notebook.relative_to(root).as_posix()
    shutil.copytree(ROOT / ".jupyter", root / ".jupyter")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex()
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += [
        f"--port={port}",
        f"--IdentityProvider.token={token}",
        "--LabApp.log_level=ERROR",
        "--log-level=ERROR",
    ]
    command += ["--LabApp.expose_app_in_browser=True", "--LabApp.extension_manager=readonly"]
    command += LAB_ARGUMENTS.replace("nbs/index.ipynb", place).split()
    with subprocess.Popen(command, cwd=root, env=_private_environment(root)) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            with browser_page(width) as page:
                page.goto(f"http://127.0.0.1:{port}/lab/tree/{place}?token={token}")
                page.wait_for_function(
                    "window.jupyterapp?.shell.currentWidget"
                    "?.sessionContext?.session?.kernel?.status === 'idle'"
                )
                yield Lab(page, psutil.Process(server.pid))
        finally:
            server.terminate()
