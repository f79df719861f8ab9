import itertools
import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from physgl_torch import read_feeder

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def benchmark(monkeypatch, capsys):
    """The script, run in this process. Gives its status, the rows of its tables, and all that it printed."""
    monkeypatch.syspath_prepend(SCRIPTS)
    main = runpy.run_path(str(SCRIPTS / "benchmark"))["main"]

    def call(*arguments):
        status = main([*map(str, arguments), "--repeats", "1", "--threads", str(torch.get_num_threads())])
        text = "".join(capsys.readouterr())
        return status, [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")], text

    return call


def test_on_a_built_in_feeder_opendss_agrees_and_each_ratio_is_that_of_its_times(benchmark, monkeypatch):
    monkeypatch.setattr("benchmarking.training.start_up", lambda threads: (0.0, 0))  # saves starting torch once more
    status, rows, text = benchmark("paper13", "--steps", 48, "--only", "forward", "backward", "train")
    assert status == 0, text
    _, ours, opendss, _, backward, _, train = rows
    assert float(opendss[4]) < 1e-6
    assert float(opendss[3]) == pytest.approx(float(opendss[2]) / float(ours[2]), rel=0.02)
    assert float(backward[2]) == pytest.approx(float(backward[1]) / float(ours[2]), rel=0.02)
    assert float(train[2]) == pytest.approx(float(train[0]) / float(opendss[2]), rel=0.02)
    assert "power-grid-model is skipped" in text


def test_the_overview_has_a_row_for_a_substation_of_copies(benchmark, monkeypatch, tmp_path):
    from benchmarking import training
    from benchmarking.substation import PEAK_KW, SOURCE_BUS, write_substation

    feeder, one = read_feeder(write_substation(2, tmp_path), SOURCE_BUS), read_feeder("suburb", SOURCE_BUS)
    assert np.abs(feeder.no_load_volts).max() == pytest.approx(np.abs(one.no_load_volts).max(), rel=0.005)
    (tmp_path / "case.json").write_text(
        json.dumps(training.simulated_arguments(feeder, 24, PEAK_KW, tmp_path / "case"))
    )
    monkeypatch.setattr(training, "train", lambda *_: training.Training(5.0, 2**30, 0, {}))
    status, (_, row), text = benchmark("--case", tmp_path, "--steps", 24, "--only", "overview")
    assert (status, row[1]) == (0, "492"), text
    assert float(row[4]) == pytest.approx(float(row[2]) / float(row[3]), rel=0.02)
    assert float(row[7]) == pytest.approx(5 / float(row[2]), rel=0.02)


def test_power_grid_model_agrees_on_a_generated_feeder_with_one_phase_lines(benchmark, tmp_path):
    pytest.importorskip("power_grid_model")
    from benchmarking.generated import generated_feeder

    (tmp_path / "Master.dss").write_text(generated_feeder(35))
    (tmp_path / "case.json").write_text(json.dumps({"feeder": "Master.dss", "readings": "unused.csv"}))
    status, rows, text = benchmark("--case", tmp_path, "--steps", 24, "--only", "forward")
    assert (status, "35 loads" in text) == (0, True)
    assert [row[0] for row in rows if row[4][:1].isdigit() and float(row[4]) < 1e-6] == ["OpenDSS", "power-grid-model"]


def test_generated_sizes_need_no_model_and_cpu_time_is_for_this_process_alone(benchmark, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("time.process_time", lambda: 7.0 * next(ticks))
    monkeypatch.setattr(torch, "set_num_threads", lambda threads: None)
    status, rows, text = benchmark("--only", "sizes", "--sizes", 12, 30, "--steps", 24, "--cpu-time")
    assert (status, "Threads: 1" in text) == (0, True)
    assert rows[1:] == [["12", "7", "7", "1", "1"], ["30", "7", "7", "1", "1"]]
    with pytest.raises(SystemExit):
        benchmark("paper13", "--cpu-time")


def test_both_ways_of_running_opendss_give_the_same_voltages(benchmark):
    from benchmarking import opendss
    from benchmarking.workload import Workload

    work = Workload.simulated(read_feeder("paper37"), 24, None)
    with opendss._prepared(work) as engine:
        _, stepped = opendss._step_by_step(engine, work)
        _, monitored = opendss._monitored(engine, work, opendss._add_monitors(engine, work))
    np.testing.assert_allclose(monitored, stepped, rtol=1e-6)


def test_no_ratio_is_printed_if_our_lines_are_not_the_peers(benchmark, monkeypatch):
    from benchmarking import product

    wrong, right = read_feeder("paper13"), product.forward
    wrong = wrong.with_impedances(1.01 * wrong.entries.z_ohm)
    monkeypatch.setattr(product, "forward", lambda work, repeats: right(replace(work, feeder=wrong), repeats))
    status, rows, text = benchmark("paper13", "--steps", 24, "--only", "forward")
    assert (status, "OpenDSS and physgl-torch differ" in text) == (1, True)
    assert "OpenDSS" not in [row[0] for row in rows]
