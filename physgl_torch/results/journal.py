"""Progress on the screen, and checkpoints from which an interrupted run continues."""

import copy
import hashlib
import io
import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from physgl_torch.errors import InputError
from physgl_torch.feeder.network import Feeder
from physgl_torch.flow.device import tensor
from physgl_torch.flow.labels import labelled
from physgl_torch.flow.model import TRANSFORMER_PARAMETERS
from physgl_torch.results.calibration import Calibration
from physgl_torch.results.progress import ProgressLine

FORMAT_VERSION = 2
log = logging.getLogger(__name__)


def digest(parts: Iterable[Any]) -> str:
    """A fingerprint of arrays and of anything with a stable `repr`."""
    total = hashlib.sha256()
    for part in parts:
        total.update(np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode())
    return total.hexdigest()


def _identity(feeder: Feeder) -> dict[str, Any]:
    names = (feeder.line_names, feeder.load_names, feeder.source_bus, len(feeder.entries.line))
    return {"format_version": FORMAT_VERSION, "feeder": digest(names), "feeder_file": feeder.master.name}


def final_checkpoint(result: Calibration) -> dict[str, Any]:
    """The checkpoint of a finished run. `PowerFlowGNN(feeder).load_state_dict` takes its `state_dict`."""
    z_ohm, wound = result.z_ohm, map(tensor, result.transformer_values.T)
    return {
        **_identity(result.feeder),
        "state_dict": labelled({"r": tensor(z_ohm.real), "x": tensor(z_ohm.imag)}, result.feeder),
        "transformers": labelled(dict(zip(TRANSFORMER_PARAMETERS, wound, strict=True)), result.feeder),
    }


class Journal:
    """Where a run reports its losses and keeps its state.

    A run writes `checkpoint` at most every `every_seconds`. Given that file as `resume`, the same run goes on
    from there to the same result.
    """

    def __init__(
        self,
        progress: bool = False,
        checkpoint: str | PathLike[str] | None = None,
        resume: str | PathLike[str] | None = None,
        every_seconds: float = 20.0,
    ) -> None:
        self.progress, self.every_seconds = progress, every_seconds
        self.checkpoint = None if checkpoint is None else Path(checkpoint)
        self.resume = None if resume is None else Path(resume)
        self._scope = ""
        self._header: dict[str, Any] = {}
        self._states: dict[str, dict[str, Any]] = {}
        self._restored: dict[str, dict[str, Any]] = {}
        self._line, self._heading = ProgressLine(), ""
        self._written = [time.monotonic()]
        self._lock, self._ended = threading.Lock(), threading.Event()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Journal, ()  # in another process it stays silent

    def scoped(self, name: str) -> "Journal":
        """The same journal for one batch or partition of the run, which may go on in a thread of its own."""
        part = Journal()
        vars(part).update(vars(self), _scope=f"{self._scope}{name}/")
        return part

    def begin(self, feeder: Feeder, run: Callable[[], str], earlier: Callable[[int], str] | None = None) -> None:
        """Start a run. `run` gives a fingerprint of its inputs and settings, which `resume` must match.

        `earlier` gives the one that a checkpoint of an earlier format has, if that differs.
        """
        self._states, self._restored, self._written = {}, {}, [time.monotonic()]
        self._ended = threading.Event()
        if self.checkpoint is not None or self.resume is not None:
            self._header = {**_identity(feeder), "run": run()}
        if self.resume is not None:
            self._restored = self._read(self.resume / "checkpoint.pt" if self.resume.is_dir() else self.resume, earlier)

    def note(self, stage: str, iteration: int, loss: float) -> None:
        """Show and log one point of the loss curve."""
        log.debug("%s %d: loss %.6g", stage, iteration, loss)
        if self._ended.is_set():
            raise CancelledError  # the run was interrupted, and this is a partition that is still at work
        self.stage(f"{stage} {iteration}: loss {loss:.5g}")

    def stage(self, heading: str) -> None:
        """Show what the run has come to."""
        self._heading = heading
        if self.progress and not self._ended.is_set():
            self._line.show(heading)

    def task(self, text: str) -> None:
        """Show what it is doing within that."""
        if self.progress and not self._ended.is_set():
            self._line.show(f"{self._heading}; {text}")

    def restored(self, key: str) -> dict[str, Any] | None:
        """The state that the interrupted run kept under this key, on the CPU."""
        return self._restored.get(self._scope + key)

    def keep(self, key: str, state: Callable[[], dict[str, Any]]) -> None:
        """Offer a state of tensors and plain values. `state` is called only if the run keeps a checkpoint."""
        if self.checkpoint is None:
            return
        with self._lock:
            self._states[self._scope + key] = copy.deepcopy(state())  # the file may be written mid-step, by any thread
            if time.monotonic() - self._written[0] >= self.every_seconds:
                self._write(self.checkpoint)

    def end(self) -> None:
        """Clear the progress line."""
        self._ended.set()
        self._line.close()

    def _write(self, path: Path) -> None:
        states = io.BytesIO()
        torch.save({**self._restored, **self._states}, states)
        packed = np.frombuffer(states.getbuffer(), np.uint8)
        # torch.load checks no sums, so the states go in as bytes with a digest of their own.
        content, draft = io.BytesIO(), path.with_name(f".{path.name}.part")
        torch.save({**self._header, "states": tensor(packed), "digest": digest([packed])}, content)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content.getbuffer())
            draft.replace(path)
        except OSError as error:  # the run itself can go on, and the last checkpoint stays whole
            log.warning("%s: the checkpoint was not saved (%s). The run goes on without it.", path, error.strerror)
            with suppress(OSError):
                draft.unlink()
        self._written[0] = time.monotonic()

    def _read(self, path: Path, earlier: Callable[[int], str] | None) -> dict[str, dict[str, Any]]:
        if not path.is_file():
            raise InputError(f"{path}: no such checkpoint. Give resume= the checkpoint of an interrupted run.")
        damaged = InputError(f"{path}: damaged, or not a checkpoint of physgl. Start again without resume=.")
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
            version, feeder = int(content["format_version"]), content["feeder"]
        except Exception:  # what torch.load raises depends on where the damage lies
            raise damaged from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: has format {version}, from a later physgl-torch. Upgrade to open it.")
        if feeder != self._header["feeder"]:
            raise InputError(f"{path}: belongs to another feeder ({content.get('feeder_file')}). Leave out resume=.")
        if "state_dict" in content:
            log.warning("%s is from a finished run, so the run starts again.", path)
            return {}
        if content.get("run") != (earlier(version) if earlier and version < FORMAT_VERSION else self._header["run"]):
            raise InputError(
                f"{path}: was written with other readings or settings. Restore them, or leave out resume=."
            )
        packed = content.get("states")
        if not isinstance(packed, torch.Tensor) or digest([packed.numpy()]) != content.get("digest"):
            raise damaged
        return torch.load(io.BytesIO(packed.numpy().tobytes()), map_location="cpu", weights_only=True)
