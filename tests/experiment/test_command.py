"""`dlearn-train`, as a user runs it."""

import csv
import json
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn import datasets, linear_model
from support import assert_near, summary, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from dlearn.experiment import compare
from dlearn.experiment.settings.config import CONF

SMALL = ["data=synthetic", "data.rows=10", "data.features=3", "agents=4"]

pytestmark = pytest.mark.pictures


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_the_default_run(command, tmp_path):
    result = command("topology=ring", folder=None)
    [folder] = (tmp_path / "outputs").iterdir()
    facts = summary(folder)
    assert facts["status"] == "converged"
    assert facts["residual"] <= 1e-6
    assert len(set(facts["step_sizes"])) > 1
    assert len(facts["step_sizes"]) == 12
    assert facts["test_accuracy"] > 0.9
    assert (len(facts["feature_names"]), facts["class_names"]) == (30, ["malignant", "benign"])
    for words in (
        "12 agents, ring, delta = 0.9107",
        "converged",
        f"--logdir outputs/{folder.name}",
    ):
        assert words in result.out
    assert "\r" not in result.out + result.err  # no progress bar in a log
    for name in ("convergence.png", "topology.png"):
        assert np.asarray(Image.open(folder / name)).std() > 0

    events = EventAccumulator(str(folder)).Reload()
    names = ("residual", "loss", "gradient_norm", "consensus_error", "tracking_error")
    expected = {*(f"metrics/{name}" for name in names), "test/accuracy", "step_size/agent_11"}
    assert expected <= set(events.Tags()["scalars"])
    assert events.Tags()["images"] == ["topology"]
    assert events.PluginTagToContent("hparams")
    logged = [10**point.value for point in events.Scalars("log10/residual")]
    rows = table(folder / "metrics.csv")
    assert logged == pytest.approx([float(row["residual"]) for row in rows], rel=1e-5)


@pytest.mark.parametrize("partition", ["iid", "sorted"])
@pytest.mark.parametrize("name", ["breast_cancer", "diabetes", "digits"])
def test_the_model_is_scikit_learns(command, name, partition):
    folder = command(f"data={name}", f"partition={partition}", "data.test_fraction=0").folder
    assert summary(folder)["status"] == "converged"
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    mean, scale = features.mean(0), np.where(features.std(0) > 0, features.std(0), 1)
    standard, strength = (features - mean) / scale, 0.01 * len(features)
    if name == "diabetes":
        fit = linear_model.Ridge(alpha=strength).fit(standard, targets)
        weight, bias = fit.coef_[None], fit.intercept_
    else:  # The intercept is penalised, so it is one more feature.
        fit = linear_model.LogisticRegression(
            C=1 / strength, fit_intercept=False, solver="newton-cg", tol=1e-12
        ).fit(np.column_stack([standard, np.ones(len(standard))]), targets)
        weight, bias = fit.coef_[:, :-1], fit.coef_[:, -1]
    model = nn.Linear(weight.shape[1], len(weight)).double()
    model.load_state_dict(torch.load(folder / "model.pt", weights_only=True))
    for ours, theirs in (
        (model.weight, weight / scale),
        (model.bias, bias - weight / scale @ mean),
        (model(torch.tensor(features)), standard @ weight.T + bias),
    ):
        assert np.linalg.norm(ours.detach().numpy() - theirs) <= 1e-5 * np.linalg.norm(theirs)


def choices(group, *left_out):
    paths = sorted((CONF / group).glob("*.yaml"))
    return [f"{group}={path.stem}" for path in paths if path.stem not in left_out]


@pytest.mark.parametrize(
    "settings",
    [
        *choices("topology", "file"),
        *choices("algorithm", "dgd"),
        *choices("problem", "cnn", "custom", "mlp", "poisson"),
        *choices("partition", "column"),
        "topology.link_failures=0.5",
        "topology.sleep=0.3",
        "topology.accelerate=auto",
        "topology.weights=optimal",
        "topology=erdos_renyi topology.directed=true algorithm=push_diging",
        "lr=[0.1,0.2,0.1,0.15]",
        "lr_spread=0.5 lr_redraw=true",
        "dtype=float32",
        "agents=1",
        "agents=2",
    ],
)
def test_each_choice_converges(command, settings):
    facts = summary(command(*SMALL, *settings.split()).folder)
    assert facts["status"] == "converged"
    assert facts["residual"] < (1e-3 if "float32" in settings else 1e-5)


def test_graph_files_alone_and_in_a_sequence(command, tmp_path):
    (tmp_path / "one.txt").write_text("$a^ b\nb c\n")
    (tmp_path / "two.txt").write_text("c d\n")
    alone = command("topology=file", "topology.path=one.txt", "data=diabetes")
    assert summary(alone.folder)["agents"] == 3
    both = command("topology=sequence", "topology.graphs=[one.txt,two.txt]", *SMALL)
    assert summary(both.folder)["status"] == "converged"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("lr=-1", "not negative"),
        ("lr=.nan", "lr must be"),
        ("lr=[0.1,0.2]", "2 step sizes for 12 agents"),
        ("agents=0", "agents"),
        ("agents=1000", "rows"),
        ("problem=ridge", "problem=logistic"),
        ("data=diabetes problem=logistic", "problem=ridge"),
        ("data=digits problem=logistic", "problem=softmax"),
        ("problem=cnn", "needs images"),
        ("topology=hypercube", "8 or 16"),
        ("topology=file", "topology.path"),
        ("topology.link_failures=1", "never connected"),
        ("algorithm=extra lr_spread=0.3", "unequal steps"),
        ("topology=erdos_renyi topology.directed=true", "push_diging"),
        ("batch_size=8", "neural"),
        ("device=abacus", "device=cpu"),
        ("dtype=int8", "float32, float64"),
        ("steps=many", "steps"),
        ("data=mnist", "train-images-idx3-ubyte"),
        ("problem=custom problem._target_=nowhere.Net", "cannot be imported"),
        ("+rivals.adam=0.1", "not an algorithm"),
        ("topology.directed=no", "true or false"),
        ("+step=10", "no setting step"),
        ("~lr", "cannot be removed"),
        ("+problem.depth=3", "no setting problem.depth"),
        ("resume=nowhere", "no config.json"),
    ],
)
def test_bad_input_is_named_before_any_work(command, settings, message):
    result = command(*settings.split(), code=1)
    assert message in result.err
    assert not list(result.folder.iterdir())


@pytest.mark.parametrize(
    "setting", ["step=3", "topology=blob", "lr=${nothing}", "hydra.run.dir=file"]
)
def test_hydras_own_errors_are_short(command, tmp_path, setting):
    (tmp_path / "file").touch()
    assert 1 < len(command(setting, code=1, folder=None).err.splitlines()) < 25


def test_a_target_far_from_zero_still_gets_its_weights(command, tmp_path):
    features = np.random.default_rng(0).normal(size=(60, 2))
    rows = np.column_stack([features, 1.7e9 + features @ [1, 2]])
    np.savetxt(tmp_path / "dates.csv", rows, "%.8f", ",", header="a,b,y", comments="")
    folder = command("data=file", "data.path=dates.csv", "data.target=y", "problem.l2=0").folder
    assert_near(weights(folder), [1, 2, 1.7e9], 1e-5)


def test_divergence_keeps_its_metrics_and_no_model(command):
    result = command("data=diabetes", "lr=5", code=1)
    assert "diverged" in result.err
    assert "lr=auto" in result.err
    assert summary(result.folder)["status"] == "diverged"
    assert 1 < len(table(result.folder / "metrics.csv")) < 20
    assert not (result.folder / "model.pt").exists()
    assert summary(command(*SMALL, "lr=1e200", code=1).folder)["residual"] is None


def test_running_out_of_steps_is_said(command):
    result = command("steps=21")
    assert "not converged" in result.err
    assert (summary(result.folder)["status"], summary(result.folder)["steps"]) == ("max_steps", 21)


def test_the_theorem_is_reported(command):
    result = command(*SMALL, "data.condition=1", "problem.l2=1", "lr=theorem", "steps=3000")
    theorem = summary(result.folder)["theorem"]
    assert "covers this run" in result.out
    assert 0.9 < theorem["measured_rate"] <= theorem["rate"] < 1


def test_the_papers_experiment(command):
    result = command("experiment=paper", "log_every=4")
    rows = table(result.folder / "comparison.csv")
    assert [row["run"].split()[0] for row in rows] == ["ATCDIGing", "DIGing", "PushDIGing"]
    assert all(float(row["residual"]) < 1e-10 for row in rows)
    assert summary(result.folder)["theorem"]["mean_kappa_D"] == pytest.approx(2.5, abs=0.1)
    assert "mean kappa_D" in result.out
    assert (result.folder / "comparison.png").exists()


def test_a_sweep_outlives_a_failed_job_and_can_be_compared(command, monkeypatch, capsys, tmp_path):
    sweep = ["--multirun", *SMALL, "algorithm=atc_diging,diging", "lr=90,0.05", "hydra.sweep.dir=s"]
    command(*sweep, code=1, folder=None)
    monkeypatch.setattr(sys, "argv", ["dlearn-compare", "s"])
    compare.main()
    assert "ATCDIGing lr=0.05" in capsys.readouterr().out
    rows = table(tmp_path / "s" / "comparison.csv")
    assert [row["status"] for row in rows] == ["diverged", "converged"] * 2
    assert int(rows[1]["gossip_rounds"]) == 2 * int(rows[1]["steps"]) - 1
    assert int(rows[3]["bytes_sent"]) == int(rows[3]["steps"]) * 8 * 2 * 4 * 8
    monkeypatch.setattr(sys, "argv", ["dlearn-compare", "nothing"])
    with pytest.raises(SystemExit, match="no run in nothing"):
        compare.main()


def test_help_lists_the_choices(command):
    assert "topology: complete, erdos_renyi" in command("--help", folder=None).out


def test_a_network_learns_a_quantity_and_classes(command):
    regression = command("data=diabetes", "problem=mlp", "steps=150", "schedule=cosine")
    assert summary(regression.folder)["test_rmse"] < 62  # The mean alone gives about 77.
    digits = command("data=digits", "problem=mlp", "partition=sorted", "agents=5", "steps=200")
    assert summary(digits.folder)["agents_test_accuracy"] > 0.9
    assert "diverged" in command("data=diabetes", "problem=mlp", "lr=30", code=1).err
    assert "diverged" in command("data=diabetes", "problem=mlp", "lr=1e30", "steps=1", code=1).err


@pytest.mark.parametrize("problem", ["auto", "cnn", "softmax"])
def test_images_train(command, tmp_path, problem):
    generator = np.random.default_rng(0)
    for index in range(40):
        pixels = generator.integers(0, 100, (6, 6, 3), dtype=np.uint8)
        pixels[:, : 3 + 3 * (index % 2)] += 150
        (tmp_path / "images" / str(index % 2)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / "images" / str(index % 2) / f"{index}.png")
    settings = ["data=image_folder", "data.root=images", "data.size=6", "agents=2", "steps=40"]
    assert summary(command(*settings, f"problem={problem}").folder)["test_accuracy"] == 1


def test_a_users_own_module(command, tmp_path):
    (tmp_path / "own_model.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self, outputs):\n"
        "        super().__init__(nn.Linear(30, 4), nn.BatchNorm1d(4), nn.Linear(4, outputs))\n"
    )
    settings = ["problem=custom", "problem._target_=own_model.Net", "steps=40"]
    folder = command(*settings, "+problem.outputs=2").folder
    assert summary(folder)["test_accuracy"] > 0.9
    sys.modules["own_model"].Net(2).load_state_dict(torch.load(folder / "model.pt"))
    command(f"resume={folder}", "steps=50", folder=None)
    assert json.loads((folder / "config.json").read_text())["config"]["steps"] == 50
    assert "2 outputs" in command(*settings, "+problem.outputs=5", code=1).err
    assert "+problem.NAME" in command(*settings, code=1).err
