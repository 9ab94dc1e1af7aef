"""Runs the tests that mpi-pytest marks as parallel, with one launch for each number of ranks."""

import os
import re

import pytest
from mpi4py import MPI
from ranks import ADDRESS, Launch, Rank

LAUNCH = pytest.StashKey[Launch]()


def ranks_of(item: pytest.Item) -> int:
    """mpi-pytest gives every test a marker such as ``parallel[2]``."""
    names = " ".join(marker.name for marker in item.iter_markers())
    return int(re.search(r"parallel\[(\d+)\]", names)[1])


def pytest_configure(config):
    if ADDRESS in os.environ:
        config.pluginmanager.register(Rank(MPI.COMM_WORLD.rank))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    # So each launch is made once, and finds the kernels that the tests on one rank have compiled.
    items.sort(key=ranks_of)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    size = ranks_of(pyfuncitem)
    if size == MPI.COMM_WORLD.size:
        return None  # pytest calls it here, as usual

    config = pyfuncitem.config
    launch = config.stash.get(LAUNCH, None)
    if launch and launch.size != size:
        launch.stop()
    if not launch or not launch.running:
        files = {item.path for item in pyfuncitem.session.items if ranks_of(item) == size}
        launch = Launch(size, sorted(files), config.rootpath)
        config.stash[LAUNCH] = launch
    launch.run(pyfuncitem.nodeid)
    return True


@pytest.fixture(scope="session", autouse=True)
def stop_the_last_launch(pytestconfig):
    yield
    if LAUNCH in pytestconfig.stash:
        pytestconfig.stash[LAUNCH].stop()
