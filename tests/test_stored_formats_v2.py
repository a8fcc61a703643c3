"""What version 2 stored still opens. The files in stored/ are never written again."""

import shutil

import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes
from support import ROOT, assert_near, copies, rows, small_network, summary, train, weights

from dlearn import NIDS, ATCDIGing, FastATCDIGing, FastNIDS, Topology
from dlearn.experiment import predict

V2 = ROOT / "tests" / "stored" / "v2"
PATH = Topology.path(3)
OPTIMIZERS = {
    "consolidated AdamW": (ATCDIGing, PATH.compressed(8), {"optimizer_class": torch.optim.AdamW}),
    "failing links": (FastATCDIGing, PATH.with_link_failures(0.3).compressed(4), {"momentum": 0.5}),
    "FastNIDS": (FastNIDS, PATH, {"momentum": 0.5}),
    "NIDS": (NIDS, PATH, {}),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer_state(name):
    saved = torch.load(V2 / "optimizers.pt", weights_only=True)[name]
    algorithm, topology, options = OPTIMIZERS[name]
    models = copies(small_network(), 3)
    for model, state in zip(models, saved.get("models", []), strict=False):
        model.load_state_dict(state)
    optimizer = algorithm(models, topology, 1.0, **options)
    optimizer.load_state_dict(saved["optimizer"])
    train(models, optimizer, 3)
    assert_near(rows(models), saved["three steps later"])


def test_a_convex_run_resumes(command):
    result = command(f"resume={V2 / 'convex'}", "steps=20000")
    assert "at step 20" in result.out
    assert summary(result.folder)["residual"] < 1e-5


def test_a_neural_run_resumes(command):
    assert_near(weights(command(f"resume={V2 / 'neural'}").folder), weights(V2 / "neural"))
    later = command(f"resume={V2 / 'neural'}", "steps=40").folder
    assert summary(later)["loss"] < summary(V2 / "neural")["loss"]


@pytest.mark.parametrize("name", ["convex", "neural"])
def test_runs_predict(name, tmp_path):
    folder = shutil.copytree(V2 / name, tmp_path / name)
    load_diabetes(as_frame=True).data[:5].to_csv(tmp_path / "rows.csv", index=False)
    predict.main([str(folder), str(tmp_path / "rows.csv"), "-o", str(tmp_path / "out.csv")])
    assert_near(pd.read_csv(tmp_path / "out.csv"), pd.read_csv(folder / "predictions.csv"), 1e-9)
