import itertools
import logging
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from forks import start_server
from omegaconf import OmegaConf

from dlearn.data import load
from dlearn.sparse import dense_rows
from dlearn.transport import Alone

CONF = Path(__file__).parents[1] / "conf"


def _settings(group, name, overrides):
    defaults = OmegaConf.to_container(OmegaConf.load(CONF / group / f"{name}.yaml"))
    assert set(overrides) <= set(defaults), "every setting is a key of its config file"
    return {**defaults, **overrides}


@pytest.fixture
def load_data():
    """`load` with the config files' defaults. Other keywords override the data's settings."""

    def call(name="file", partition="iid", *, agents=None, task=None, seed=0, nodes=None, **data):
        split = {key: data.pop(key) for key in ("alpha", "column") if key in data}
        return load(
            _settings("data", name, data),
            _settings("partition", partition, split),
            agents=agents,
            task=task,
            seed=seed,
            transport=Alone(),
            nodes=nodes,
        )

    return call


@pytest.fixture
def own_units():
    """A data set's training or test features with the standardisation undone."""

    def undo(data, test=False):
        rows = dense_rows(data.test_features if test else data.features, slice(None))
        return (rows * data.preprocessing.scale + data.preprocessing.mean).numpy()

    return undo


@pytest.fixture
def patients():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "site": rng.choice(["Zürich", "Oslo", "São Paulo"], 30),
            "age": rng.integers(20, 80, 30),
            "income": rng.uniform(900, 90_000, 30).round(2),
            "größe": rng.choice(["klein", "groß"], 30),
            "label": rng.choice(["yes", "no"], 30),
        }
    )


@pytest.fixture
def write_file(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return write


@pytest.fixture(scope="session", autouse=True)
def ranks_go_first():
    """Ranks mostly wait for each other, and crawl when each message waits for a busy worker too."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        start_server()
        os.nice(10)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, request):
    """Runs `dlearn-train` in this process, in an empty folder, and checks its exit code."""
    from dlearn.experiment.cli import main

    if not request.node.get_closest_marker("pictures"):  # Drawing takes half of a short run.
        monkeypatch.setattr("dlearn.experiment.folder.plots.png", lambda figure: bytes(24))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    counter = itertools.count()

    def run(*overrides, code=0, folder=True):
        if folder is True:
            folder = tmp_path / f"run{next(counter)}"
        placed = [f"hydra.run.dir={folder}"] if folder else []
        monkeypatch.setattr(sys, "argv", ["dlearn-train", *overrides, *placed])
        with pytest.raises(SystemExit) as ending:
            main()
        output = capsys.readouterr()
        assert ending.value.code == code, output.out + output.err
        assert "Traceback" not in output.err
        return SimpleNamespace(folder=folder, out=output.out, err=output.err)

    yield run
    logger = logging.getLogger("dlearn")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)
