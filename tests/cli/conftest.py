from dataclasses import dataclass

import pytest

from physgl_torch.cli.main import main


@dataclass
class Call:
    status: int
    out: str
    err: str


@pytest.fixture
def physgl(capsys, tmp_path, monkeypatch):
    """The command line, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def call(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return Call(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """The folder of a short simulated case."""
    folder = tmp_path_factory.mktemp("case")
    assert main(["simulate", "feeder=paper13", "simulation.steps=240", f"output={folder}"]) == 0
    return folder


@pytest.fixture
def data(case):
    """The settings that name that case's inputs."""
    return [f"data.feeder={case}/Master.dss", f"data.readings={case}/readings.csv", f"data.source={case}/source.csv"]


@pytest.fixture
def snapshot():
    """A function that gives everything under a folder, with the content of each file."""
    return lambda folder: {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
