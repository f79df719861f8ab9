"""A long run says what it is doing."""

import time

from physgl_torch.cli.main import main
from physgl_torch.results import progress


def test_every_stage_is_shown_in_turn(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(progress.ProgressLine, "show", lambda line, text: shown.append(text))
    settings = ["train", "feeder=paper13", "simulation.steps=120", "estimator.max_rounds=1", f"output={tmp_path}"]
    assert main([*settings, "progress=false"]) == 0
    assert shown == []
    assert main(settings) == 0
    stages = ["reading", "screening", "for faults", "chunk 1 of 1", "update 1", "on all days", "work list", "writing"]
    firsts = [next(k for k, text in enumerate(shown) if stage in text) for stage in stages]
    assert firsts == sorted(firsts)


def test_the_line_appears_by_itself_in_a_stage_that_reports_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", 0.01)
    line, printed = progress.ProgressLine(), ""
    line.show("reading")
    for _ in range(1000):
        time.sleep(0.01)
        if "reading" in (printed := printed + capsys.readouterr().err):
            break
    line.close()
    assert "reading" in printed
