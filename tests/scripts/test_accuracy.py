import runpy
import sys
from pathlib import Path


def test_the_accuracy_table_puts_the_readings_ahead_of_the_prior_and_quotes_the_paper(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["accuracy", "--seeds", "1", "--steps", "168"])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts/accuracy"), run_name="__main__")
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[2] for row in rows] == ["75.0", "73.4", "70.2", "41.7", "25.6", "20.9"]
    assert all(20 < float(row[3]) < float(row[4]) for row in rows)
