import os

import pytest

import phi4nb as p4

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
