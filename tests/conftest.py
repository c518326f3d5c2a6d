import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

from contextlib import ExitStack, closing

import pytest

from benchmarks.measure import data_folder
from tailwatch.kernels.backend import BackendError, select
from tests.support.broker import Broker, has_mosquitto
from tests.support.device import Device
from tests.support.instruments import Server
from tests.support.site import Site


@pytest.fixture(params=["numpy", "numba", "cupy"])
def backend(request):
    try:
        return select(request.param)
    except BackendError as error:
        pytest.skip(f"{request.param} cannot run here: {error}")


@pytest.fixture(scope="session")
def data():
    return data_folder() or pytest.skip("TAILWATCH_DATA does not point to the public recordings")


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def site(tmp_path, cleanup):
    """A broker with a subscriber, and the means to start agents and devices."""
    return cleanup.enter_context(Site(tmp_path, cleanup.enter_context(Broker(tmp_path))))


@pytest.fixture
def mosquitto():
    if not has_mosquitto():
        pytest.skip("Mosquitto is not installed")


@pytest.fixture
def device(tmp_path, cleanup):
    device = Device(tmp_path / "port").plug()
    cleanup.callback(device.unplug)
    return device


@pytest.fixture
def server(cleanup):
    return cleanup.enter_context(closing(Server()))
