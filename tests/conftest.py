import pytest

import gpgraph.front.fitting  # now, so that its import's warnings do not land in the first pytest.warns


@pytest.fixture(scope="session")
def grid():
    return gpgraph.datasets.lattice(3, snapshots=16, seed=1)


@pytest.fixture(scope="session")
def grid_model(grid):
    """Shared by many tests: copy it before changing it."""
    return gpgraph.fit(grid.observe(slice(8)))


@pytest.fixture(scope="session")
def noisy_model(grid):
    """Well conditioned, so that dense references and finite differences can match it closely."""
    return gpgraph.fit(grid.observe(slice(5), vertices=["v4"], noise=0.02))
