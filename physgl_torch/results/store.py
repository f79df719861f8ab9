"""A result as files in a folder. docs/outputs.md describes each of them."""

import io
import json
import math
from collections.abc import Iterable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from physgl_torch.errors import InputError
from physgl_torch.feeder.flatten import model_files
from physgl_torch.feeder.pandapower.write import calibrated_json
from physgl_torch.feeder.write import calibrated_dss
from physgl_torch.report.render import render_report
from physgl_torch.results.calibration import Calibration
from physgl_torch.results.journal import final_checkpoint
from physgl_torch.results.publish import Writer, check_folder, publish, text_writer
from physgl_torch.results.spreadsheet import write_table

_CHECKPOINT = "checkpoint.pt"
_UNFINISHED = "checkpoint.unfinished.pt"  # of a run in a folder that holds earlier results
_LAST = ("report.html", "summary.json")  # which tell of the others
_ALWAYS = (
    "calibrated.dss",
    "lines.csv",
    "transformers.csv",
    "findings.csv",
    "meters.csv",
    "history.csv",
    _CHECKPOINT,
    *_LAST,
)
_SOMETIMES = ("phases.dss", "wiring.dss", "controls.csv", "calibrated.json")
# What stands near the start of our own files.
_MARKS = {
    "calibrated.dss": b"physgl-torch",
    "lines.csv": b"r_gis_ohm",
    "transformers.csv": b"r_gis_percent",
    "findings.csv": b"kind,element,recorded",
    "meters.csv": b"rmse_gis_volt",
    "history.csv": b"stage,iteration,loss",
    _CHECKPOINT: b"feeder_file",
    "report.html": b'content="physgl-torch"',
}


def save_result(result: Calibration, folder: str | PathLike[str], inputs: Iterable[Path] = ()) -> None:
    """Write all of a run's files or none. No file of the feeder's model, and none of `inputs`, is overwritten."""
    folder = Path(folder)
    inputs = [*model_files(result.feeder.master), *inputs]
    writers, warnings = _writers(result), list[str]()
    if result.feeder.pandapower_json:
        text, warnings = calibrated_json(result.feeder, result.z_ohm, result.transformer_values)
        writers["calibrated.json"] = text_writer(text)
    files = [*writers, *_LAST]
    check_folder(folder, files, inputs)
    _check_earlier(folder, files)
    summary = _plain({**result.summary, "files": files})
    summary["warnings"] += warnings
    tables = {"lines": result.lines, "meters": result.meters, "history": result.history, "samples": result.samples}
    tables |= {"findings": result.findings, "transformers": result.transformers}
    writers["report.html"] = text_writer(render_report(result.feeder, summary, pictures=result.pictures, **tables))
    writers["summary.json"] = text_writer(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    read = {path.resolve() for path in inputs}
    stale = [name for name in _SOMETIMES if name in _earlier_files(folder) and (folder / name).resolve() not in read]
    publish(folder, writers, [*stale, _UNFINISHED])


def check_output(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that a result cannot go into. Worth calling before a long run."""
    check_folder(folder, _ALWAYS + _SOMETIMES, inputs)
    _check_earlier(folder, _ALWAYS + _SOMETIMES)


def _check_earlier(folder: Path, names: Iterable[str]) -> None:
    """Users give some of our names to files of their own: a map of meters, a table of taps, a network's weights."""
    for name in sorted(set(names) & {*_MARKS, *_SOMETIMES} - _earlier_files(folder)):
        if (folder / name).exists() and not _is_ours(folder / name):
            raise InputError(
                f"{folder / name}: this file is not from an earlier run and would be overwritten.\n"
                "Move it or choose another output."
            )


def checkpoint_for_run(folder: Path) -> Path:
    """Where a run in progress keeps its state: never in place of an earlier result's checkpoint."""
    return folder / (_UNFINISHED if (folder / "summary.json").exists() else _CHECKPOINT)


def latest_checkpoint(folder: Path) -> Path | None:
    """The state of the last run in this folder, finished or not."""
    return next((folder / name for name in (_UNFINISHED, _CHECKPOINT) if (folder / name).is_file()), None)


def _writers(result: Calibration) -> dict[str, Writer]:
    """Every file but calibrated.json and those in _LAST. A new file goes here and in _ALWAYS or _SOMETIMES."""
    kept = result.summary["verdict"] == "kept_gis"
    state = "as recorded: physgl-torch found none better" if kept else "calibrated by physgl-torch"
    title = f"{result.feeder.master.name}, with its values {state}"
    writers: dict[str, Writer] = {
        "calibrated.dss": text_writer(calibrated_dss(result.feeder, result.z_ohm, title, result.transformer_values)),
        "lines.csv": partial(write_table, result.lines),
        **{f"{name}.csv": partial(write_table, table) for name, table in result.tables.items()},
        "transformers.csv": partial(write_table, result.transformers),
        "findings.csv": partial(write_table, result.findings),
        "meters.csv": partial(write_table, result.meters),
        "history.csv": partial(write_table, result.history),
        _CHECKPOINT: partial(_write_checkpoint, final_checkpoint(result)),
    }
    if result.phase_edits:
        heading = "! Phases suggested by physgl-torch. Check them in the field, then run this after calibrated.dss."
        writers["phases.dss"] = text_writer("\n".join([heading, *result.phase_edits, ""]))
    if result.wiring_edits:
        heading = "! Wiring found by physgl-torch. Check it in the field, then run this after calibrated.dss."
        writers["wiring.dss"] = text_writer("\n".join([heading, *result.wiring_edits, ""]))
    if len(result.controls):
        writers["controls.csv"] = partial(write_table, result.controls)
    return writers


def _write_checkpoint(content: dict[str, Any], path: Path) -> None:
    buffer = io.BytesIO()  # torch's own file writer reports a full disk as a RuntimeError about offsets
    torch.save(content, buffer)
    path.write_bytes(buffer.getbuffer())


def _earlier_files(folder: Path) -> set[str]:
    """The names that the last run saved in this folder."""
    try:
        return set(json.loads((folder / "summary.json").read_bytes())["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return path.name in _MARKS and _MARKS[path.name] in file.read(1000)


def _plain(value: Any) -> Any:
    """The value in JSON's own types. JSON has no NaN or infinity, so those become null."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
