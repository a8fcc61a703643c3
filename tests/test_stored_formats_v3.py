"""What version 3 stored still opens. The files in stored/ are never written again."""

import shutil

import networkx as nx
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_diabetes
from support import ROOT, assert_near, copies, rows, small_network, summary, train, weights

from dlearn import ATCDIGing, LocalDIGing, Topology
from dlearn.experiment import predict
from dlearn.experiment.folder.site_checkpoint import SiteCheckpoints
from dlearn.transport.memory import MemoryJob

V3 = ROOT / "tests" / "stored" / "v3"
PATH, ADAMW = Topology.path(3), {"optimizer_class": torch.optim.AdamW}
OPTIMIZERS = {
    "consolidated AdamW": (ATCDIGing, PATH.compressed(8), ADAMW),
    "lost and late messages": (ATCDIGing, PATH.with_message_loss(0.3).with_delays(2), {}),
    "within a round": (LocalDIGing, PATH.compressed(4), {"local_steps": [4, 2, 3], **ADAMW}),
    "within an overlap": (LocalDIGing, PATH, {"local_steps": 6, "overlap": 2}),
}
RUNS = ["newton", "rounds", "lossy"]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer_state(name):
    saved = torch.load(V3 / "optimizers.pt", weights_only=True)[name]
    algorithm, topology, options = OPTIMIZERS[name]
    models = copies(small_network(), 3)
    for model, state in zip(models, saved.get("models", []), strict=False):
        model.load_state_dict(state)
    optimizer = algorithm(models, topology, 1.0, **options)
    optimizer.load_state_dict(saved["optimizer"])
    train(models, optimizer, 6)
    assert_near(rows(models), saved["six steps later"])


@pytest.mark.parametrize(("name", "step"), [("newton", 2), ("lossy", 20)])
def test_a_convex_run_resumes(command, name, step):
    result = command(f"resume={V3 / name}", "steps=20000")
    assert f"at step {step}\n" in result.out
    assert summary(result.folder)["status"] == "converged"


def test_a_neural_run_resumes(command):
    assert_near(weights(command(f"resume={V3 / 'rounds'}").folder), weights(V3 / "rounds"), 1e-6)
    later = command(f"resume={V3 / 'rounds'}", "steps=60").folder
    assert summary(later)["loss"] < summary(V3 / "rounds")["loss"]


def test_the_checkpoints_of_sites_load():
    def program(transport):
        folder = V3 / "sites" / str(transport.rank)
        return SiteCheckpoints(transport).load(folder, lambda content: content)[0]["x"].item()

    assert MemoryJob(nx.path_graph(2)).run(program) == [0.5, 1.5]


@pytest.mark.parametrize("name", RUNS)
def test_runs_predict(name, tmp_path):
    folder = shutil.copytree(V3 / name, tmp_path / name)
    load_diabetes(as_frame=True).data[:5].to_csv(tmp_path / "rows.csv", index=False)
    predict.main([str(folder), str(tmp_path / "rows.csv"), "-o", str(tmp_path / "out.csv")])
    assert_near(pd.read_csv(tmp_path / "out.csv"), pd.read_csv(folder / "predictions.csv"), 1e-4)
