"""`sites=FILE site=NAME`, with a process and a folder for each site."""

import os
import random
from contextlib import ExitStack

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from forks import forked
from site_support import NAMES, write_roster
from support import assert_near, finish, summary, weights

from dlearn.experiment.folder.site_checkpoint import SiteCheckpoints
from dlearn.transport.memory import Killed, MemoryJob

# The command, without its pictures. It dies before it moves its DIES_AT-th checkpoint file.
COMMAND = """
import os, signal
from dlearn.experiment import cli
from dlearn.experiment.folder import plots
plots.png, replace, moves = lambda figure: bytes(24), os.replace, []
def move(source, target):
    if "checkpoint" in str(target):
        moves.append(target)
        if len(moves) == int(os.environ["DIES_AT"]):
            os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)
os.replace = move
cli.main()
"""
TABLE = ["data=file", "data.target=y", "data.test_fraction=0"]


@pytest.fixture
def at_sites(tmp_path):
    """Runs the command at each site, and returns what each printed."""
    roster, _ = write_roster(tmp_path / "keys")
    (tmp_path / "tables").mkdir()
    rng = np.random.default_rng(0)
    for shift, name in enumerate(NAMES):
        table = pd.DataFrame({"a": rng.normal(shift, 1, 40), "b": rng.choice(["u", "v"], 40)})
        table["y"] = table["a"] + (table["b"] == "u") + rng.normal(0, 1, 40)
        table.to_csv(tmp_path / "tables" / f"{name}.csv", index=False)

    def run(*common, code=0, own=None, dies=None):
        with ExitStack() as stack:
            processes = {}
            for name in NAMES:
                (tmp_path / name).mkdir(exist_ok=True)
                words = [
                    word.replace("NAME", name) for word in (*common, *(own or {}).get(name, []))
                ]
                processes[name] = stack.enter_context(
                    forked(
                        "-c",
                        COMMAND,
                        *words,
                        cwd=tmp_path / name,
                        DIES_AT=(dies or {}).get(name, 0),
                    )
                )
            return [finish(processes[name], -9 if name in (dies or {}) else code) for name in NAMES]

    run.start = [f"sites={roster}", "site=NAME", *TABLE, "data.path=../tables/NAME.csv"]
    return run


@pytest.mark.parametrize(
    "method", [["steps=40"], ["steps=12", "problem=mlp", "lr=0.01", "dtype=float64"]], ids=str
)
def test_every_site_gets_what_one_process_does(at_sites, command, tmp_path, method):
    outputs = at_sites(*at_sites.start, *method, "hydra.run.dir=run")
    whole = command(*TABLE, "data.path=tables", "topology=path", *method).folder
    for name, output in zip(NAMES, outputs, strict=True):
        folder = tmp_path / name / "run"
        assert f"this is {name}" in output
        assert_near(weights(folder), weights(whole), 1e-11)
        assert summary(folder)["agent_names"] == NAMES
        rows = torch.load(folder / "checkpoint.pt")["rows"]
        assert {len(one) for one in rows.values()} == {1}


def test_newton_resumes_and_gives_each_site_the_table(at_sites, tmp_path):
    at_sites(*at_sites.start, "experiment=statistics", "steps=1", "hydra.run.dir=run")
    at_sites("resume=run", "steps=9")
    pooled = pd.concat(map(pd.read_csv, (tmp_path / "tables").iterdir()))
    fit = smf.ols("y ~ a + b", pooled).fit()
    for name in NAMES:
        table = pd.read_csv(tmp_path / name / "run" / "coefficients.csv")
        assert_near(table.std_error, fit.bse[["Intercept", "a", "b[T.v]"]])
        assert list(pd.read_csv(tmp_path / name / "run" / "sites.csv").site) == NAMES


def test_after_a_kill_within_a_save_all_resume_to_the_same_bits(at_sites, tmp_path):
    job = [*at_sites.start, "steps=50", "tol=0", "checkpoint_every=10", "+rivals.diging=auto"]
    at_sites(*job, "hydra.run.dir=unbroken")
    # bern dies with its save of step 30 written, the one before moved away, and no latest file.
    outputs = at_sites(*job, "hydra.run.dir=run", "timeout=12", code=1, dies={"bern": 5})
    assert "The link to bern is down" in outputs[0]
    assert "lost bern, which was silent or out of reach" in outputs[0]
    assert "resume=run" in outputs[2]
    for output in at_sites("resume=run"):
        assert "at step 20" in output
    for name in NAMES:
        for part in (".", "diging"):
            ends = [weights(tmp_path / name / run / part) for run in ("run", "unbroken")]
            assert ends[0].equal(ends[1])


def test_sites_whose_settings_differ_say_so(at_sites):
    own = {"basel": ["data.missing_values=[-9]", "timeout=200"], "chur": ["problem.l2=3"]}
    for output in at_sites(*at_sites.start, own=own, code=1):
        assert "disagree on problem.l2: basel has None, chur has 3" in output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sites=sites.toml"], "go together"),
        (["site=bern"], "go together"),
        (["sites=sites.toml", "site=biel"], "lists basel, bern, chur"),
        (["sites=sites.toml", "site=bern", "topology=star"], "the roster's links are the graph"),
        (["sites=sites.toml", "site=bern", "timeout=0.1"], "in vain for basel"),
    ],
)
def test_what_cannot_work_is_named(command, tmp_path, words, message):
    write_roster(tmp_path)
    assert message in command(*words, code=1).err


def count_on(folders, until, seed=0, strike=None):
    """Each site saves every number up to `until`. Returns where each began, or its error."""

    def program(transport):
        folder, checkpoints = folders[transport.rank], SiteCheckpoints(transport)
        loaded = checkpoints.load(folder, lambda content: content)
        first = loaded[1]["count"] if loaded else 0
        if strike and transport.rank == 0:
            strike(job)
        for count in range(first + 1, until + 1):
            checkpoints.save(folder, {}, {"count": count})
        return first

    job = MemoryJob(nx.path_graph(len(folders)), seed)
    return job.run(program)


def latest(folder):
    files = folder.glob("checkpoint*.pt")
    return max((torch.load(file)["shared"]["count"] for file in files), default=0)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: None)
    for name in "abcdef":
        (tmp_path / name).mkdir()
    return [tmp_path / name for name in "abcdef"]


@pytest.mark.parametrize("seed", range(12))
def test_whenever_sites_are_killed_the_newest_common_save_is_left(folders, monkeypatch, seed):
    draw, replace, folders, moves_left = random.Random(seed), os.replace, folders[:3], [0]

    def move(source, target):
        moves_left[0] -= 1
        if moves_left[0] == 0:
            raise Killed
        replace(source, target)

    def strike(job):
        job.at(job.now + draw.uniform(0, 0.5), lambda: job.kill(draw.randrange(3)))

    monkeypatch.setattr(os, "replace", move)
    for attempt in range(5):
        moves_left[0] = draw.randint(1, 12)
        outcomes = count_on(folders, 99, seed * 10 + attempt, strike)
        assert all(isinstance(one, Killed | ConnectionError) for one in outcomes), outcomes
        assert max(map(latest, folders)) - 1 <= (reached := count_on(folders, 0)[0])
        assert count_on(folders, 0) == [reached] * 3


def test_folders_that_do_not_belong_together_are_refused(folders):
    count_on(folders[:2], 3)
    count_on(folders[2:4], 3)
    for pair, message in [
        ([folders[0], folders[3]], "the sites share no checkpoint"),
        ([folders[0], folders[4]], "site 1 has no checkpoint"),
        ([None, folders[1]], "site 1 would resume, and site 0 would start a new run"),
    ]:
        assert all(message in str(error) for error in count_on(pair, 5))
    assert count_on(folders[:2], 0) == [3, 3]
