import pytest

from support.web import listening


@pytest.fixture
def site(uplink_file):
    with listening("serve", uplink_file, "--mode", "tasks") as served:
        served.settled()
        yield served
