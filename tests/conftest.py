import pytest
from hypothesis import HealthCheck, settings

from fairmesh import Instance
from support.cases import UPLINK

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def uplink_file(tmp_path):
    path = tmp_path / "uplink.json"
    Instance.from_dict(UPLINK).save(path)
    return path
