"""Resuming after a site has left or a new one has come."""

import numpy as np
import pandas as pd
import pytest
from forks import forked_ranks
from support import ROOT, assert_near, finish_all, summary, weights

FILES = ["data=file", "data.path=sites", "data.target=y", "data.test_fraction=0"]


@pytest.fixture
def site(tmp_path):
    (tmp_path / "sites").mkdir()

    def write(name, seed, kinds="ab", quantity=False):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.normal(seed, 1 + seed, size=(40, 2)), columns=["u", "v"])
        table["kind"] = rng.choice(list(kinds), 40)
        score = table.u - table.v + (table.kind == "a") + rng.normal(size=40)
        table["y"] = score + 1e4 if quantity else score > 0
        table.to_csv(tmp_path / "sites" / f"{name}.csv", index=False)

    return write


@pytest.mark.parametrize("quantity", [False, True])
@pytest.mark.parametrize("settings", [[], ["algorithm=fast_atc_diging", "topology.bits=8"]])
def test_the_run_ends_at_the_optimum_of_the_present_data(
    command, site, tmp_path, settings, quantity
):
    for seed, name in enumerate(["oslo", "bergen", "narvik", "molde"]):
        site(name, seed, quantity=quantity)
    folder = command(*FILES, *settings, "agents=4", "tol=1e-10").folder
    first = summary(folder)
    (tmp_path / "sites" / "bergen.csv").unlink()
    site("alta", 4, "abc", quantity)
    site("vardo", 5, quantity=quantity)
    assert "agents_changed=true" in command(f"resume={folder}", code=1, folder=None).err

    assert "'bergen'" in command(f"resume={folder}", "agents_changed=true", folder=None).out
    last = summary(folder)
    changes = [{"step": first["steps"], "left": ["bergen"], "joined": ["alta", "vardo"]}]
    assert (last["status"], last["agent_changes"]) == ("converged", changes)
    assert_near(weights(folder), weights(command(*FILES, "tol=1e-10").folder), 1e-6)
    command(f"resume={folder}", "tol=1e-11", folder=None)
    assert summary(folder)["agent_changes"] == changes


def test_it_starts_from_the_stored_models_in_the_new_scaling(command, site):
    for seed, name in enumerate("abc"):
        site(name, seed)
    folder = command(*FILES).folder
    before, steps = weights(folder), summary(folder)["steps"]
    site("d", 7)
    command(f"resume={folder}", "agents_changed=true", "lr=0", f"steps={steps + 1}", folder=None)
    assert_near(weights(folder), before)


def test_a_network_goes_on_over_two_ranks(command, site, tmp_path):
    for seed, name in enumerate("abc"):
        site(name, seed)
    folder = command(*FILES, "problem=mlp", "optimizer=adamw", "steps=60").folder
    site("d", 1)
    resume = [f"resume={folder}", "agents_changed=true"]
    assert "raise steps" in command(*resume, code=1, folder=None).err
    with forked_ranks(2, ROOT / "train.py", *resume, "steps=62", cwd=tmp_path) as job:
        finish_all(job)
    assert summary(folder)["agent_changes"] == [{"step": 60, "left": [], "joined": ["d"]}]
    assert summary(folder)["loss"] < 0.45
    site("e", 1, "abz")
    assert "kind=z" in command(*resume, "steps=99", code=1, folder=None).err


def test_it_needs_named_agents_and_a_run(command, site, tmp_path):
    site("all", 1)
    one_file = ["data=file", "data.path=sites/all.csv", "data.target=y", "steps=3"]
    folder = command(*one_file).folder
    site("all", 2)
    assert "named agents" in command(f"resume={folder}", "agents_changed=true", code=1).err
    assert "resume=" in command("agents_changed=true", code=1).err
