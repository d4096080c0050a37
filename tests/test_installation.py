"""The main job runs from a wheel, an sdist and a git URL, without nbdev or write access."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import phi4nb as p4
from helpers import assert_agree

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(
        ROOT / "phi4nb", folder / "phi4nb", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in (
        "setup.py",
        "settings.ini",
        "pyproject.toml",
        "MANIFEST.in",
        "README.md",
        "LICENSE",
    ):
        shutil.copy(ROOT / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "Snapshot"]):
        run("git", *identity, *command, cwd=folder)
    run(sys.executable, "-m", "build", cwd=folder)
    built = {
        kind: str(next(folder.glob(f"dist/*.{ending}")))
        for kind, ending in [("wheel", "whl"), ("sdist", "tar.gz")]
    }
    return {**built, "git": f"git+{folder.as_uri()}"}


def lowest_versions():
    line = next(
        line
        for line in (ROOT / "settings.ini").read_text().splitlines()
        if line.startswith("requirements")
    )
    return [
        item.split(",")[0].replace(">=", "==")
        for item in line.split()[2:]
        if not item.startswith("torch")
    ]


def installed_files(source, folder):
    """The package's files and its requirements, as an installation from `source` has them."""
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-compile",
        "--no-deps",
        "--target",
        folder,
        source,
    )
    paths = [*folder.glob("phi4nb/**/*"), *folder.glob("*.dist-info/METADATA")]
    paths += folder.glob("*.dist-info/entry_points.txt")
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


def test_the_sdist_and_git_install_the_same_files_as_the_wheel(sources, tmp_path):
    from_wheel = installed_files(sources["wheel"], tmp_path / "wheel")
    for kind in ("sdist", "git"):
        assert from_wheel and installed_files(sources[kind], tmp_path / kind) == from_wheel


# In one process, since without a cache each would compile the kernels again.
COMMAND_AND_EXPLORER = """
import contextlib, runpy, sys
sys.argv.pop(0)
with contextlib.suppress(SystemExit):
    runpy.run_path(sys.argv[0], run_name="__main__")
import phi4nb as p4
print("EXPLORER", p4.explore((8, 2)).wait().current.readout.value)
"""


def test_main_job_from_a_read_only_installation_of_the_lowest_versions(sources):
    with tempfile.TemporaryDirectory() as folder:
        run(sys.executable, "-m", "venv", folder)
        python = Path(folder, "bin", "python")
        run(
            python,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-compile",
            "-c",
            ROOT / "constraints.txt",
            sources["wheel"],
            *lowest_versions(),
        )
        assert "nbdev" not in run(python, "-m", "pip", "list")
        package = next(Path(folder).glob("lib/*/site-packages/phi4nb"))
        assert (package / "py.typed").exists()

        # Permissions do not stop root. A file where each cache folder would go stops everyone.
        for module in list(package.rglob("__init__.py")):
            (module.parent / "__pycache__").touch()
        run("chmod", "-R", "a-w", package)
        environment = {"PATH": os.defpath, "HOME": os.devnull}
        line = "free-energy --shape 16x8 --kappa 0.3 --lam 0.022 --seed 0 --json"
        command = [python, "-X", "utf8", "-c", COMMAND_AND_EXPLORER, python.with_name("phi4nb")]
        printed = run(*command, *line.split(), cwd=folder, env=environment)
        result, readout = printed.split("EXPLORER")
        assert json.loads(result)["reliable"] and "⟨|M|⟩" in readout
        assert_agree(p4.Estimate(**json.loads(result)["log_z"]), 134.9426689)
        run("chmod", "-R", "u+w", package)
