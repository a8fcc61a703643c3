"""Real processes, on loopback."""

import signal
import sys
import time

import numpy as np
import pytest
from forks import forked_ranks
from support import (
    ROOT,
    assert_near,
    finish,
    finish_all,
    started,
    summary,
    torchrun,
    weights,
)

TRAIN = ROOT / "train.py"


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_library(ranks):
    with forked_ranks(ranks, ROOT / "tests" / "transport" / "rank_checks.py") as job:
        assert finish_all(job).count("passed") == ranks


def test_real_loops():
    with forked_ranks(2, ROOT / "tests" / "transport" / "loop_checks.py") as job:
        assert finish_all(job).count("passed") == 2


def test_a_job_is_one_run_and_any_number_of_ranks_resumes_it(command, tmp_path):
    settings = ["agents=7", "topology.link_failures=0.2", "partition=dirichlet", "tol=0"]
    first = command(*settings, "steps=30", folder=tmp_path / "outputs" / "first").folder
    with forked_ranks(3, TRAIN, f"resume={first}", "steps=70", cwd=tmp_path) as job:
        assert finish_all(job).count("Result") == 1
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


def test_each_rank_reads_its_own_file(command, tmp_path):
    generator = np.random.default_rng(0)
    (tmp_path / "sites").mkdir()
    for rank in range(2):
        rows = generator.normal(rank, size=(20 + rank, 3))
        np.savetxt(tmp_path / f"sites/{rank}.csv", rows, delimiter=",", header="a,b,y", comments="")
    settings = ["data=file", "data.target=y", "data.test_fraction=0", "tol=1e-11"]
    own = ["data.path='sites/{rank}.csv'", "agents=4", "hydra.run.dir=job"]
    with forked_ranks(2, TRAIN, *settings, *own, cwd=tmp_path) as job:
        finish_all(job)
    pooled = command(*settings, "data.path=sites").folder
    assert_near(weights(tmp_path / "job"), weights(pooled), 1e-9)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_or_stalled_rank_is_named(tmp_path, fault):
    settings = ["agents=2", "steps=1e9", "tol=0", "timeout=10", "hydra.run.dir=job"]
    with forked_ranks(2, TRAIN, *settings, cwd=tmp_path) as (survivor, victim):
        metrics = tmp_path / "job" / "metrics.csv"
        while not (metrics.exists() and metrics.stat().st_size):
            assert survivor.poll() is None, survivor.communicate(0)[0]
            time.sleep(0.05)
        victim.send_signal(fault)
        output = finish(survivor, 1)
        victim.kill()
    assert "rank 1" in output
    assert "Traceback" not in output
