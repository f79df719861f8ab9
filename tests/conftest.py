import pytest

from physgl_torch import read_feeder


@pytest.fixture(scope="session")
def feeder_of(tmp_path_factory):
    """Reads DSS text as a feeder."""

    def read(text, source_bus=None):
        master = tmp_path_factory.mktemp("model") / "Master.dss"
        master.write_text(text)
        return read_feeder(master, source_bus)

    return read
