"""The command in the surroundings that people start it from."""

import os

import pytest
import torch
from support import ROOT, finish, started, summary
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from dlearn.experiment.folder.recorder import Recorder
from dlearn.experiment.job import processes

TABLE = "größe,y\n" + "".join(f"{i},{'groß' if i > 30 else '小'}\n" for i in range(60))


def test_paths_mean_the_folder_of_the_launch_under_chdir(command, tmp_path):
    (tmp_path / "t.csv").write_text(TABLE, encoding="utf-8")
    (tmp_path / "ring.txt").write_text("0 1\n1 2\n2 0\n")
    files = [
        "data=file",
        "data.path=t.csv",
        "data.target=y",
        "topology=file",
        "topology.path=ring.txt",
    ]
    assert (
        "Folder   first" in command(*files, "hydra.job.chdir=true", "steps=3", folder="first").out
    )
    command("resume=first", "hydra.job.chdir=true", "steps=5", folder=None)
    assert summary(tmp_path / "first")["steps"] == 5
    assert os.getcwd() == str(tmp_path)


def test_a_resumed_job_works_with_its_stored_device_and_timeout(command, monkeypatch):
    folder, seen, join = (
        command("steps=2", "timeout=5000", "device=cpu:0").folder,
        [],
        processes.working_group,
    )
    monkeypatch.setattr(
        processes, "working_group", lambda *given: seen.append(given[1:]) or join(*given)
    )
    command(f"resume={folder}", "steps=4", folder=None)
    assert seen == [(torch.device("cpu:0"), 5000)]


def test_tensorboard_drops_what_came_after_each_checkpoint(tmp_path):
    rows = [{"step": step, "loss": 1.0} for step in range(8)]
    for saved, killed in ((0, 6), (3, 7), (5, 8)):
        recorder = Recorder(tmp_path, rows[:saved])
        for row in rows[saved:killed]:
            recorder.add(row, torch.ones(1))
        points = EventAccumulator(str(tmp_path)).Reload().Tensors("metrics/loss")
        assert [point.step for point in points] == list(range(killed))


def test_a_terminal_without_these_letters(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE, encoding="utf-8")
    settings = ["data=file", "data.path=t.csv", "data.target=y", "topology=erdos_renyi", "steps=3"]
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0}
    with started(ROOT / "train.py", *settings, cwd=tmp_path, **ascii_only) as process:
        output = finish(process)
    assert "gro\\xdf" in output
    assert "Traceback" not in output


@pytest.mark.parametrize(
    ("module", "argument"),
    [("cli", "--help"), ("cli", "topolgy=ring"), ("cli", "+stpes=3"), ("predict", "--help")],
)
def test_help_and_misspelt_keys_do_not_wait_for_torch(module, argument, tmp_path):
    code = (
        "import atexit, sys; atexit.register(lambda: print('loaded:', 'torch' in sys.modules)); "
        f"from dlearn.experiment.{module} import main; main()"
    )
    with started("-c", code, argument, cwd=tmp_path) as process:
        assert "loaded: False" in finish(process, int(argument != "--help"))
