import itertools
import logging
import sys
from types import SimpleNamespace

import pytest


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `dlearn-train` in this process, in an empty folder, and checks its exit code."""
    from dlearn.experiment.cli import main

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
