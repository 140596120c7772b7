import gc

import pytest

import gpgraph.models.fitting  # now, so that its import's warnings do not land in the first pytest.warns


def pytest_collection_modifyitems(items):
    # The notebooks are the longest tests. At the end they would leave one worker idle.
    items.sort(key=lambda item: item.path.name != "test_tutorials.py")


def pytest_collection_finish():
    gc.freeze()  # what is imported is never garbage, and is slow to search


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
