"""Builds the package from the metadata in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

root = Path(__file__).parent
parser = ConfigParser(default_section="unused")
parser.read(root / "settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]
INTEL_MAC = 'sys_platform == "darwin" and platform_machine == "x86_64"'
for_intel_macs = [f"{item}; {INTEL_MAC}" for item in settings["intel_mac_requirements"].split()]

setup(
    name=settings["lib_name"],
    version=settings["version"],
    description=settings["description"],
    long_description=(root / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    author=settings["author"],
    license=settings["license"],
    keywords=settings["keywords"].split(),
    python_requires=f">={settings['min_python']}",
    packages=find_packages(include=["phi4nb", "phi4nb.*"]),
    package_data={"phi4nb": ["py.typed"], "phi4nb.widgets": ["static/*"]},
    install_requires=settings["requirements"].split() + for_intel_macs,
    extras_require={name: value.split() for name, value in parser["extras"].items()},
    entry_points={"console_scripts": settings["console_scripts"].split()},
)
