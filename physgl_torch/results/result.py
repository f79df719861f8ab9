"""What `estimate` returns."""

from os import PathLike

from physgl_torch.results.calibration import Calibration
from physgl_torch.results.store import save_result


class Result(Calibration):
    """A calibration that can be saved. docs/outputs.md explains every field."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the run's files into a folder, all of them or none."""
        save_result(self, folder)
