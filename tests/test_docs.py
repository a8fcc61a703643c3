"""The README, the docs and the examples do what they say."""

import re
import runpy
import shlex
import sys
import zipfile

import pytest
import torch
import yaml
from hatchling.builders.wheel import WheelBuilder
from support import ROOT, assert_near, finish, started, summary, torchrun

import dlearn
from dlearn.experiment import compare, predict
from dlearn.experiment.settings.config import flatten

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.pictures


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run(code):
    torch.manual_seed(0)
    names = {}
    exec(code, names)
    return names


def test_the_readmes_snippets():
    loop, convex = map(run, blocks(PAGES[0], "python"))
    for model in loop["models"]:
        assert_near(model.weight.detach(), 1, 1e-4)
    assert convex["result"].status == "converged"


@pytest.mark.parametrize("code", [code for page in PAGES[1:] for code in blocks(page, "python")])
def test_the_docs_snippets(code):
    assert run(code).keys() & {"optimizer", "result"}


def test_the_readmes_commands(command, tmp_path, monkeypatch, capsys):
    rows = "".join(f"{age},{'ill' if age > 40 else 'well'}\n" for age in range(80))
    (tmp_path / "patients.csv").write_text(f"age,outcome\n{rows}")
    (tmp_path / "new_patients.csv").write_text("age\n3\n77\n")
    tools = {"dlearn-compare": compare.main, "dlearn-predict": predict.main}
    for line in blocks(PAGES[0], "sh")[1].splitlines():
        program, *arguments = shlex.split(line)
        if program in tools:
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            tools[program]()
        elif program == "python" and "experiment=paper" not in line:  # The rest have own tests.
            command(*arguments[1:], folder=None)
    assert re.search(r"well.*\n.*ill", capsys.readouterr().out)
    runs = [summary(path.parent) for path in tmp_path.rglob("summary.json")]
    assert [run["status"] for run in runs] == ["converged"] * 5


def test_the_examples(capsys):
    runpy.run_path(str(ROOT / "examples" / "own_loop.py"))
    with started(*torchrun(2), ROOT / "examples" / "torchrun_loop.py") as process:
        output = capsys.readouterr().out + finish(process)
    assert [float(one) > 0.9 for one in re.findall(r"accuracy (\S+)", output)] == [True, True]


def test_the_poisson_example():
    names = runpy.run_path(str(ROOT / "examples" / "poisson.py"))
    assert_near(names["result"].x[0], names["truth"], 0.05)


def test_imports_run_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text().split("| in `dlearn/`")[1]
    order = re.findall(r"^\| `(\w+)/`", table, re.MULTILINE)
    assert len(order) == 12
    for place, package in enumerate(order):
        for path in (ROOT / "dlearn" / package).rglob("*.py"):
            imported = set(re.findall(r"from dlearn\.(\w+)", path.read_text()))
            assert not imported & set(order[place + 1 :]), path


def test_every_setting_and_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    names = {*dlearn.__all__, *dlearn.problems.__all__, *dlearn.theory.__all__}
    names |= {name for name in dir(dlearn.Topology) if not name.startswith("_")}
    names -= {"network", "from_links"}  # internal
    for path in (ROOT / "conf").rglob("*.yaml"):
        keys = flatten(yaml.safe_load(path.read_text()))
        names |= {key.rpartition(".")[2] for key in keys if not key.startswith("hydra")}
        names.add(path.stem)
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    assert names - documented <= {"defaults", "name"}


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [one.lower().replace(" ", "-") for one in headings], (page, anchor)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    code = "from dlearn.experiment import cli; print(cli.CONF); cli.main()"
    with started(
        "-c", code, "topology=ring", cwd=tmp_path, PYTHONPATH=tmp_path / "site"
    ) as process:
        output = finish(process)
    assert str(tmp_path / "site" / "dlearn" / "conf") in output
    assert "converged" in output
