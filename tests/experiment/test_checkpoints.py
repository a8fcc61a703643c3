import errno
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch
from filelock import FileLock
from forks import forked
from support import ROOT, finish, summary, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dlearn.experiment.trainers.batches import Batches

CONVEX = ["agents=4", "topology.link_failures=0.3", "lr_spread=0.3", "lr_redraw=true", "tol=0"]
NEURAL = [
    *("problem=custom", "problem._target_=droppy.Net", "agents=3", "topology.sleep=0.2"),
    *("momentum=0.5", "schedule=cosine", "schedule_steps=130", "batch_size=50"),
]


def assert_same_run(folder, unbroken):
    assert weights(folder).equal(weights(unbroken))
    assert (folder / "metrics.csv").read_text() == (unbroken / "metrics.csv").read_text()
    assert {**summary(folder), "seconds": 0} == {**summary(unbroken), "seconds": 0}
    curves = [
        EventAccumulator(str(one)).Reload().Scalars("metrics/loss") for one in (folder, unbroken)
    ]
    assert [(p.step, p.value) for p in curves[0]] == [(p.step, p.value) for p in curves[1]]


@pytest.mark.parametrize(
    "settings",
    [CONVEX, NEURAL, ["algorithm=push_diging"], ["algorithm=nids", "topology.accelerate=3"]],
    ids=["convex", "neural", "push", "nids"],
)
def test_an_extended_run_is_an_unbroken_one(command, settings):
    folder = command(*settings, "steps=37").folder
    command(f"resume={folder}", "steps=120", folder=None)
    assert_same_run(folder, command(*settings, "steps=120").folder)


def test_resuming_into_another_folder_leaves_the_first(command):
    first = command(*CONVEX, "steps=30").folder
    second = command(f"resume={first}", "steps=60").folder
    assert summary(first)["steps"] == 30
    assert_same_run(second, command(*CONVEX, "steps=60").folder)


def test_rivals_resume_too(command):
    folder = command("+rivals.nids=0.1", "steps=10").folder
    command(f"resume={folder}", "steps=30", folder=None)
    assert weights(folder / "nids").equal(
        weights(command("algorithm=nids", "lr=0.1", "steps=30").folder)
    )


def test_a_resumed_run_that_diverges_keeps_the_earlier_model(command):
    folder = command("data=diabetes", "lr=5", "steps=2").folder
    earlier = (folder / "model.pt").read_bytes()
    command(f"resume={folder}", "steps=99", code=1, folder=None)
    assert (folder / "model.before_divergence.pt").read_bytes() == earlier
    assert not (folder / "model.pt").exists()


def test_a_converged_run_stays_put_unless_the_tolerance_tightens(command):
    folder = command("data=diabetes", "tol=1e-4").folder
    steps = summary(folder)["steps"]
    command(f"resume={folder}", folder=None)
    assert summary(folder)["steps"] == steps
    command(f"resume={folder}", "tol=1e-9", folder=None)
    assert summary(folder)["steps"] > steps
    assert summary(folder)["status"] == "converged"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_saves_and_exits(command, tmp_path, number):
    folder = tmp_path / "stopped"
    with forked(ROOT / "train.py", *CONVEX, "steps=1e9", f"hydra.run.dir={folder}") as process:
        while not ((folder / "metrics.csv").exists() and (folder / "metrics.csv").stat().st_size):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(number)
        output = finish(process, 128 + number)
    assert "Traceback" not in output
    assert f"resume={folder}" in output
    assert summary(folder)["status"] == "interrupted"
    steps = f"steps={summary(folder)['steps'] + 50}"
    command(f"resume={folder}", steps, folder=None)
    assert_same_run(folder, command(*CONVEX, steps).folder)


KILLED_WHILE_WRITING = """
import os, signal
from dlearn.experiment.cli import main
sync, seen = os.fsync, []
def fsync(file):
    sync(file)
    if os.path.exists({draft!r}):
        seen.append(file)
        if len(seen) == 3:
            os.ftruncate(file, 100)
            os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
main()
"""


def test_kill_9_in_the_middle_of_a_write(command, tmp_path):
    folder, settings = tmp_path / "killed", [*NEURAL, "steps=100", "checkpoint_every=20"]
    code = KILLED_WHILE_WRITING.format(draft=str(folder / ".checkpoint.pt.part"))
    with forked("-c", code, *settings, f"hydra.run.dir={folder}") as process:
        finish(process, -signal.SIGKILL)
    assert "at step 40" in command(f"resume={folder}", folder=None).out
    assert_same_run(folder, command(*settings).folder)


def test_a_full_disk_spares_the_last_checkpoint(command, monkeypatch):
    folder, sync = command(*CONVEX, "steps=20").folder, os.fsync
    good = (folder / "checkpoint.pt").read_bytes()

    def full(file):
        if (folder / ".checkpoint.pt.part").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in command(f"resume={folder}", "steps=40", code=1, folder=None).err
    assert (folder / "checkpoint.pt").read_bytes() == good


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_damaged_checkpoint_is_refused_and_the_one_before_serves(command, tmp_path):
    folder = command(*CONVEX, "steps=40", "checkpoint_every=20").folder
    path, expected = folder / "checkpoint.pt", weights(folder)
    good = path.read_bytes()
    inside_x = good.index(torch.load(path)["rows"]["x"].numpy().tobytes()) + 3
    torch.save(Trap(tmp_path / "sprung"), path)
    flipped = good[:inside_x] + bytes([good[inside_x] ^ 1]) + good[inside_x + 1 :]
    for content in (path.read_bytes(), good[:500], flipped, b""):
        path.write_bytes(content)
        assert "damaged" in command(f"resume={folder}", code=1, folder=None).err
    assert not (tmp_path / "sprung").exists()
    torch.save({"version": 99}, path)
    assert "version 99" in command(f"resume={folder}", code=1, folder=None).err
    path.unlink()
    assert "at step 20" in command(f"resume={folder}", folder=None).out
    assert weights(folder).equal(expected)


def test_a_mismatch_is_refused(command, tmp_path):
    data = tmp_path / "rows.csv"
    data.write_text("a,y\n" + "".join(f"{i},{i * 0.37}\n" for i in range(30)))
    folder = command("data=file", f"data.path={data}", "data.target=y", "steps=9", "tol=0").folder

    def refusal(*settings):
        return command(f"resume={folder}", *settings, code=1, folder=None).err

    assert "topology.name=ring" in refusal("topology=star")
    assert "lr=auto" in refusal("lr=0.1")
    assert "cannot resume" in refusal("experiment=paper")
    assert "at step 9" in refusal("steps=5")
    with FileLock(folder / ".lock"):
        assert "another process" in refusal("steps=12")
    data.write_text(data.read_text() + "31,2.5\n")
    assert "data fingerprint" in refusal()
    shutil.copy(command("steps=3").folder / "checkpoint.pt", folder)
    assert "does not match" in refusal()


@pytest.mark.parametrize("target", ["os.system", "run0.planted.Net", "pip.__main__.x"])
def test_a_stored_config_cannot_run_code(command, tmp_path, target):
    folder = command(*NEURAL, "steps=1").folder
    (folder / "planted.py").write_text("open('sprung', 'w')")
    stored = json.loads((folder / "config.json").read_text())
    stored["config"]["problem"].update(_target_=target, command="touch sprung")
    (folder / "config.json").write_text(json.dumps(stored))
    assert "will not run" in command(f"resume={folder}", code=1, folder=None).err
    assert not (tmp_path / "sprung").exists()


def test_no_run_overwrites_another(command, tmp_path, monkeypatch):
    folder = command("steps=3").folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "already holds a run" in command("steps=4", code=1, folder=folder).err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    monkeypatch.setattr("dlearn.experiment.folder.location.time.strftime", lambda *_: "same_second")
    for _ in range(2):
        command("steps=3", folder=None)
    assert len(list((tmp_path / "outputs").iterdir())) == 2


@pytest.mark.parametrize("batch_size", [1, 4, 9])
def test_batches_use_each_row_once_an_epoch_whoever_holds_the_agent(batch_size):
    both, second = (
        Batches([3, 7], range(2), batch_size, 0),
        Batches([7], range(1, 2), batch_size, 0),
    )
    stream = torch.cat([both.rows(step) for step in range(21)], dim=1)
    assert (stream[0].view(-1, 3).sort().values == torch.arange(3)).all()
    assert (stream[1].view(-1, 7).sort().values == torch.arange(3, 10)).all()
    assert not stream[1, :7].equal(stream[1, 7:14])
    assert (second.rows(20)[0] + 3).equal(stream[1, -batch_size:])
