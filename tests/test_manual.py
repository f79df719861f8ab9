"""The examples of README.md and docs/ work, and what those pages name exists.

A page's blocks run in order, in a folder that holds a small case under the file names that the manual uses.
Simulations and training are cut short. A block under `<!-- not run -->`, and a command that needs a cluster or a GPU,
is only checked: its settings must compose, and its imports must exist.
"""

import ast
import re
import shlex
import shutil
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import physgl_torch
from physgl_torch.cli import fleet, simulate, train
from physgl_torch.cli.main import VERBS, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
ELSEWHERE = ("hydra/launcher=", "cluster.address=", "device=cuda")
STEPS = 120
MOST = {
    "simulation": {"steps": STEPS},
    "estimator": {"max_rounds": 1, "steps": 2, "max_epochs": 1},
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return BLOCK.sub("", text_of(page))


def code_spans(page):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """The files that the manual takes for granted."""
    folder = tmp_path_factory.mktemp("manual")
    assert main(["simulate", "feeder=paper13", f"simulation.steps={STEPS}", f"output={folder / 'case'}"]) == 0
    for ours, theirs in {"Master.dss": "Master.dss", "readings.csv": "ami.csv", "source.csv": "scada.csv"}.items():
        shutil.copy(folder / "case" / ours, folder / theirs)
    meters = pd.read_csv(folder / "ami.csv")["meter"].unique()
    pd.DataFrame({"meter": meters, "load": meters}).to_csv(folder / "map.csv", index=False)
    (folder / "feeders.csv").write_text("feeder,readings\nMaster.dss,ami.csv\n")
    return folder


@pytest.fixture
def workplace(inputs, tmp_path, monkeypatch):
    """A working folder with those files, in which every verb is cut short."""

    def shortened(run):
        def call(config, *rest):
            for group, limits in MOST.items():
                config[group] |= {key: min(config[group][key], limits[key]) for key in limits.keys() & config[group]}
            config["cluster"]["workers"] = 0
            if not any([config["feeder"], config["data"]["feeder"], config["table"], config["simulation"]["cuts"]]):
                config["feeder"] = "paper13"
            return run(config, *rest)

        return call

    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    for verb in (train, simulate, fleet):
        monkeypatch.setattr(verb, "run", shortened(verb.run))


def one_run(arguments, which):
    """The arguments of a sweep, with only one of each setting's values."""
    if not {"--multirun", "-m"} & set(arguments):
        return arguments
    swept = (re.fullmatch(r"([^=]+=)([^\[(]*,.*)", word) for word in arguments)
    return [m[1] + m[2].split(",")[which] if m else word for m, word in zip(swept, arguments, strict=True)]


def composes(arguments):
    single = [word for word in one_run(arguments, 0) if word not in ("--multirun", "-m")]
    single = [re.sub(r"=range\((\d+).*", r"=\1", word) for word in single]
    return main(single if {"--cfg", "--help", "--info"} & set(single) else [*single, "--cfg", "job"]) == 0


def run_physgl(arguments, really):
    if not really or any(word.startswith(ELSEWHERE) or "=range(" in word for word in arguments):
        assert composes(arguments), arguments
        return
    arguments, whole = one_run(arguments, -1), arguments
    assert arguments == whole or composes(whole), whole
    resumed = [word.removeprefix("resume=") for word in arguments if word.startswith("resume=")]
    if resumed and not Path(resumed[0]).exists():
        assert main([word for word in arguments if not word.startswith("resume=")]) == 0, arguments
    assert main(arguments) == 0, arguments


def run_command(words, really):
    while words and re.match(r"[A-Z_]+=", words[0]):
        words = words[1:]
    if not words:
        return
    program, *arguments = words[1:] if Path(words[0]).name == "python" and "/" in words[1] else words
    if Path(program).name == "physgl" and arguments[:1] != ["VERB"]:
        run_physgl(arguments, really)
    elif program == "scripts/run":
        run_physgl(arguments if set(arguments[:1]) & set(VERBS) else ["train", *arguments], really)
    elif program.startswith("scripts/"):
        source = text_of(ROOT / program)
        flags = [word.partition("=")[0] for word in arguments if word.startswith("--")]
        assert [flag for flag in flags if flag not in source and flag != "--help"] == [], program
    elif program == "pip":
        known = tomllib.loads(text_of(ROOT / "pyproject.toml"))["project"]["optional-dependencies"]
        assert {extra for listed in re.findall(r"\[(.*?)\]", " ".join(words)) for extra in listed.split(",")} <= {
            *known
        }


def run_page(page):
    """Run every block, and return the names that the Python ones define."""
    names = {}
    for skipped, language, code in BLOCK.findall(text_of(page)):
        if language in ("sh", "bash"):
            for line in code.replace("\\\n", " ").splitlines():
                run_command(shlex.split(line, comments=True), not skipped)
        elif language == "python":
            tree = ast.parse(code)
            if skipped:
                tree.body = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
            exec(compile(tree, f"an example of {page.name}", "exec"), names)
        elif language == "yaml" and code.startswith("# @package _global_"):
            Path("mine/experiment").mkdir(parents=True, exist_ok=True)
            Path("mine/experiment/example.yaml").write_text(code)
            assert composes(["train", "--config-dir", "mine", "experiment=example"])
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "python.md"], ids=lambda page: page.name)
def test_the_examples_work(page, workplace):
    run_page(page)


def test_the_python_examples_do_what_the_page_says(workplace):
    names = run_page(ROOT / "docs/python.md")
    true, records = (physgl_torch.read_feeder(f"case/{name}.dss").entries.z_ohm for name in ("truth", "Master"))
    trained, loaded = (torch.complex(names[key].r, names[key].x).detach().numpy() for key in ("model", "calibrated"))
    inputs, held_out = [names[key] for key in ("p_kw", "q_kvar", "source")], slice(names["training"].stop, None)
    before, after = ((volts / names["measured"])[held_out] for volts in (names["volts"], names["model"](*inputs)))
    assert (after - after.mean(0)).std() < (before - before.mean(0)).std() / 2
    assert np.abs(trained - true).sum() < np.abs(records - true).sum()
    np.testing.assert_array_equal(loaded, names["result"].z_ohm)
    torch.testing.assert_close(names["by_run"][1], names["volts"])
    torch.testing.assert_close(names["single_volts"].cpu(), names["volts"].float(), rtol=1e-4, atol=0)
    Path("bank.dss").write_text("Redirect case/Master.dss\nNew Capacitor.bank bus1=675 kv=4.16 kvar=600\n")
    with_bank = physgl_torch.PowerFlowGNN(physgl_torch.read_feeder("bank.dss"))
    off, on = with_bank(*(each[0] for each in inputs), positions=torch.tensor([[0], [1]]))
    assert (on > off).all()
    with torch.no_grad():
        assert names["loss_kw"](names["best_kvar"]) < names["loss_kw"](names["q_kvar"][0])


def test_the_python_page_names_every_export_and_every_class_of_a_choice():
    spans = {span.partition("(")[0] for span in code_spans(ROOT / "docs/python.md")}
    groups = [yaml.safe_load(text_of(path)) for path in (ROOT / "configs").glob("*/*.yaml")]
    assert {*physgl_torch.__all__, *(group["_target_"] for group in groups if "_target_" in group)} <= spans


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]+`", "", prose(page))):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_links_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in text_of(PAGES[0])] == []


@each_page
def test_the_files_and_objects_that_a_page_names_exist(page):
    folders = "|".join(["scripts", "tests", "configs", "physgl_torch", "docs"])
    packages = "|".join(path.parent.name for path in ROOT.glob("physgl_torch/*/__init__.py"))
    for span in code_spans(page):
        if re.fullmatch(rf"({folders})/[a-z0-9_./]*", span):
            assert (ROOT / span).exists(), span
        elif re.fullmatch(rf"({packages})/([a-z_]+(\.py|/))?", span):
            assert (ROOT / "physgl_torch" / span).exists(), span
        elif re.fullmatch(r"physgl_torch(\.\w+)+", span):
            resolve_name(span)


@each_page
def test_the_settings_that_a_page_names_exist(page):
    known = yaml.safe_load(text_of(ROOT / "configs/config.yaml"))
    for path in (ROOT / "configs").glob("*/*.yaml"):
        group, settings = path.parent.name, yaml.safe_load(text_of(path))
        known[group] = (known.get(group) or {}) | settings.get(group, settings)
    groups = ("data", "simulation", "planting", "cluster", "estimator", "prior", "noise", "faults", "transition")
    spans = " ".join(code_spans(page))
    settings = re.findall(rf"(?<![\w./])({'|'.join(groups)})\.(?!py\b|yaml\b)([a-z_]+)", spans)
    assert [f"{group}.{key}" for group, key in settings if key not in known[group]] == []
