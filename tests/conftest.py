import os

import pytest

import phi4nb as p4
from phi4nb.estimators import supply
from phi4nb.estimators.flow import cross_check
from phi4nb.estimators.ladder import rungs
from phi4nb.studies import anchor_row
from phi4nb.training import mixture
from phi4nb.training.optimizers import NaturalGradient
from phi4nb.widgets.curves import station

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session")
def small():
    """A lattice with an exact answer and a light-tailed flow."""
    return p4.Phi4((16, 2), kappa=0.2, lam=0.022)


@pytest.fixture(scope="session")
def small_flow(small):
    return p4.train_flow(small, seed=0, steps=30)


@pytest.fixture(scope="session")
def paper_point():
    return p4.Phi4((16, 8), kappa=0.3, lam=0.022)


@pytest.fixture(scope="session")
def paper_flow(paper_point):
    return p4.train_flow(paper_point, seed=0)


@pytest.fixture(autouse=True)
def thrifty(request, monkeypatch):
    """Briefer trainings and pilots, but for tests that are about the default's own precision."""
    if not any(map(request.node.get_closest_marker, ["slow", "full_effort"])):
        monkeypatch.setattr(mixture, "BASIN_STEPS", 30)
        monkeypatch.setattr(rungs, "PILOT_STEPS", 30)
        monkeypatch.setattr(NaturalGradient, "most_steps", 30)
        monkeypatch.setattr(anchor_row, "SPECTRAL_STEPS", 25)
        monkeypatch.setattr(supply, "USEFUL_STEPS", 200)
        monkeypatch.setattr(cross_check, "FREE_SECONDS", 0.1)
        monkeypatch.setattr(station, "LATER_ROUND", 1)
        monkeypatch.setattr(station, "PILOT_RANGE", (128, 512))
