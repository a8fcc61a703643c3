"""Real processes, on loopback."""

import signal
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
from support import ROOT, assert_near, finish, free_port, started, summary, torchrun, weights

TRAIN = ROOT / "train.py"


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_library(ranks):
    with started(*torchrun(ranks), ROOT / "tests" / "ranks" / "rank_checks.py") as process:
        assert finish(process).count("passed") == ranks


def test_real_loops():
    with started(*torchrun(2), ROOT / "tests" / "ranks" / "loop_checks.py") as process:
        assert finish(process).count("passed") == 2


def test_a_job_is_one_run_and_any_number_of_ranks_resumes_it(command, tmp_path):
    settings = ["agents=7", "topology.link_failures=0.2", "partition=dirichlet", "tol=0"]
    first = command(*settings, "steps=30", folder=tmp_path / "outputs" / "first").folder
    with started(*torchrun(3), TRAIN, f"resume={first}", "steps=70", cwd=tmp_path) as process:
        assert finish(process).count("Result") == 1
    assert list((tmp_path / "outputs").iterdir()) == [first]
    assert len(summary(first)["bytes_sent_by_rank"]) == 3
    command(f"resume={first}", "steps=100", folder=None)
    unbroken = command(*settings, "steps=100").folder
    assert_near(weights(first), weights(unbroken), 1e-12 * weights(unbroken).abs().max().item())
    for key in ("bytes_sent", "gossip_rounds", "test_accuracy"):
        assert summary(first)[key] == summary(unbroken)[key]


KILLED_ONCE = """
import os, signal
from dlearn import ATCDIGing
from dlearn.experiment.cli import main
update = ATCDIGing.update
def deadly(self, *arguments):
    first_life = os.environ["TORCHELASTIC_RESTART_COUNT"] == "0"
    if first_life and os.environ["RANK"] == "1" and self._engine.clock == 27:
        os.kill(os.getpid(), signal.SIGKILL)
    return update(self, *arguments)
ATCDIGing.update = deadly
main()
"""


def test_torchrun_restarts_a_neural_job_from_its_checkpoint(command, tmp_path):
    settings = ["problem=mlp", "dtype=float64", "agents=5", "steps=45", "checkpoint_every=10"]
    (tmp_path / "job.py").write_text(KILLED_ONCE)
    # A shell that does not exec stands between torchrun and the worker, as under `conda run`.
    wrapper = ["--no-python", "sh", "-c", '"$@"; exit $?', "sh", sys.executable, "job.py"]
    with started(*torchrun(2, "--max-restarts", 1), *wrapper, *settings, cwd=tmp_path) as process:
        assert "Resumed  at step 20" in finish(process)
    [folder] = (tmp_path / "outputs").iterdir()
    assert_near(weights(folder), weights(command(*settings).folder))


def by_hand(stack, ranks, *settings, cwd):
    """Ranks without torchrun, which would end them all when one fails."""
    job = {"WORLD_SIZE": ranks, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    return [
        stack.enter_context(started(TRAIN, *settings, cwd=cwd, RANK=rank, **job))
        for rank in range(ranks)
    ]


def test_each_rank_reads_its_own_file(command, tmp_path):
    generator = np.random.default_rng(0)
    (tmp_path / "sites").mkdir()
    for rank in range(2):
        rows = generator.normal(rank, size=(20 + rank, 3))
        np.savetxt(tmp_path / f"sites/{rank}.csv", rows, delimiter=",", header="a,b,y", comments="")
    settings = ["data=file", "data.target=y", "data.test_fraction=0", "tol=1e-11"]
    with ExitStack() as stack:
        own = ["data.path='sites/{rank}.csv'", "agents=4", "hydra.run.dir=job"]
        for process in by_hand(stack, 2, *settings, *own, cwd=tmp_path):
            finish(process)
    pooled = command(*settings, "data.path=sites").folder
    assert_near(weights(tmp_path / "job"), weights(pooled), 1e-9)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_stalled_rank_is_named(tmp_path, fault):
    settings = ["agents=2", "steps=1e9", "tol=0", "timeout=20", "hydra.run.dir=job"]
    with ExitStack() as stack:
        survivor, victim = by_hand(stack, 2, *settings, cwd=tmp_path)
        metrics = tmp_path / "job" / "metrics.csv"
        while not (metrics.exists() and metrics.stat().st_size):
            assert survivor.poll() is None, survivor.stdout.read()
            time.sleep(0.05)
        victim.send_signal(fault)
        output = finish(survivor, 1)
        victim.kill()
    assert "rank 1" in output
    assert "Traceback" not in output
