"""What releases stored still opens. The files in stored/ are never written again."""

import shutil

import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes
from support import (
    ALGORITHMS,
    ROOT,
    assert_near,
    copies,
    rows,
    small_network,
    summary,
    train,
    weights,
)

from dlearn import Topology
from dlearn.experiment import compare, predict

V1 = ROOT / "tests" / "stored" / "v1"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_optimizer_state(algorithm):
    saved = torch.load(V1 / "optimizers.pt", weights_only=True)[algorithm.__name__]
    models = copies(small_network(), 3)
    for model, state in zip(models, saved["models"], strict=True):
        model.load_state_dict(state)
    optimizer = algorithm(models, Topology.path(3), 1.0)
    optimizer.load_state_dict(saved["optimizer"])
    train(models, optimizer, 3)
    assert_near(rows(models), saved["three steps later"])


def test_a_convex_run_resumes(command):
    result = command(f"resume={V1 / 'convex'}", "steps=20000")
    assert "at step 20" in result.out
    assert summary(result.folder)["residual"] < 1e-5


def test_a_neural_run_resumes(command):
    same = command(f"resume={V1 / 'neural'}").folder
    assert_near(weights(same), weights(V1 / "neural"))
    later = command(f"resume={V1 / 'neural'}", "steps=30").folder
    assert summary(later)["loss"] < summary(V1 / "neural")["loss"]


@pytest.mark.parametrize("name", ["convex", "neural"])
def test_runs_predict_and_compare(name, tmp_path):
    folder = shutil.copytree(V1 / name, tmp_path / name)
    load_diabetes(as_frame=True).data[:5].to_csv(tmp_path / "rows.csv", index=False)
    predict.main([str(folder), str(tmp_path / "rows.csv"), "-o", str(tmp_path / "out.csv")])
    assert_near(pd.read_csv(tmp_path / "out.csv"), pd.read_csv(folder / "predictions.csv"), 1e-9)
    assert "max_steps" in compare.write_comparison(compare.read_runs([folder]), tmp_path)
