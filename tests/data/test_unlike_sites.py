"""Sites that code a column in their own way, and sites that are too small to share their sums."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from thread_ranks import run_job, table

from dlearn.errors import InputError
from dlearn.transport.interface import REFUSED

NAMES = ["basel", "bern", "chur"]


def hospital(seed, rows=100, older=0.0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "age": rng.normal(55 + older, 9, rows).round(),
            "chol": rng.normal(220 + older, 40, rows).round(1),
            "crp": rng.lognormal(1 + older / 30, 1, rows).round(2),
            "smoker": rng.binomial(1, 0.4 + older / 60, rows),
            "sex": rng.choice(["F", "M"], rows),
            "label": rng.binomial(1, 0.3 + older / 70, rows),
        }
    )


@pytest.fixture
def run(write_file):
    """Three sites' frames as a folder on `ranks` ranks, or as each site's own file."""

    def call(frames, ranks=3, sites=None, guarded=False, **settings):
        paths = [
            write_file(frame.to_csv(index=False), f"{name}/mine.csv")
            for name, frame in zip(NAMES, frames, strict=True)
        ]
        each = paths if sites else [paths] * ranks
        jobs = [table(path, **{"test_fraction": 0, **settings}) for path in each]
        return run_job(jobs, sites=sites, guarded=guarded)

    return call


FAULTS = {
    "mmol/L": ("chol", lambda x: x / 38.67, "'chur' has 5."),
    "a skewed column in other units": ("crp", lambda x: x * 100, "Check the units"),
    "months": ("age", lambda x: x * 12, "Check the units"),
    "zero for missing": ("chol", lambda x: 0, "'chur' has 0 in every row"),
    "a mean filled in": ("chol", lambda x: 221.3, "'chur' has 221.3 in every row"),
    "one and two": ("smoker", lambda x: x + 1, "'chur' has 1."),
    "words": ("sex", lambda x: x.map({"F": "Female", "M": "Male"}), "'chur' shares no category"),
    "one word": ("sex", lambda x: x.replace("F", "W"), "'chur' has categories that no other has"),
    "one category": ("sex", lambda x: "F", "'chur' has 'F' in every row"),
    "classes": ("label", lambda x: x + 1, "'chur' has other classes"),
    "empty": ("chol", lambda x: np.nan, "'chur' has no value at all"),
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("fault", FAULTS)
def test_the_odd_site_and_column_are_named(run, caplog, fault, ranks):
    column, spoil, notice = FAULTS[fault]
    frames = [hospital(0), hospital(1), hospital(2, rows=400)]  # The odd one is the largest.
    frames[2][column] = spoil(frames[2][column])
    run(frames, ranks, missing="impute")
    [text] = {text for text in caplog.messages if "disagree" in text}
    assert f"column {column!r}" in text
    assert notice in text
    assert caplog.messages.count(text) == ranks


def test_populations_may_differ(run, caplog):
    for seed in range(0, 45, 3):
        frames = [hospital(seed, 15, -12), hospital(seed + 1, 60), hospital(seed + 2, 300, 20)]
        frames[2].loc[:5, "sex"] = "X"
        for number, frame in enumerate(frames):
            frame["beds"], frame["town"] = 10**number, NAMES[number]
        run(frames, ranks=1)
    assert "disagree" not in caplog.text


def test_constants_at_several_sites(load_data, caplog, tmp_path):
    frames = [hospital(seed).assign(site=seed) for seed in range(6)]
    for frame, sex in zip(frames, "FM", strict=False):
        frame["chol"], frame["sex"] = 0, sex
    pd.concat(frames).to_csv(tmp_path / "all.csv", index=False)
    load_data(path=tmp_path / "all.csv", target="label", partition="column", column="site")
    [text] = [text for text in caplog.messages if "disagree" in text]
    assert "'chol': '0', '1' has 0 in every row" in text


def small(kind):
    frame = hospital(2, rows=9 if kind == "rows" else 30)
    if kind == "category":
        frame.loc[:1, "sex"] = "private note"
    if kind == "class":
        frame["label"] = [1, 1] + [0] * 28
    if kind == "dropped":
        frame.loc[9:, "age"] = np.nan
    return [hospital(0), hospital(1), frame]


BREACHES = {
    "rows": "min_rows",
    "dropped": "min_rows",
    "category": "min_count",
    "class": "min_count",
}


@pytest.mark.parametrize("mode", [{"guarded": True}, {"sites": NAMES}])
@pytest.mark.parametrize("kind", BREACHES)
def test_a_small_site_refuses_and_the_others_learn_no_more(run, kind, mode):
    errors, sent = run(small(kind), missing="drop", **mode)
    assert all(isinstance(error, InputError) for error in errors)
    assert f"data.{BREACHES[kind]}=" in str(errors[2])
    assert {str(error).partition(": ")[2] for error in errors[:2]} == {REFUSED}
    assert not any(word in str(sent[2]) for word in ("private note", "classes", "summaries"))
    assert kind != "rows" or "chol" not in str(sent[2])


@pytest.mark.parametrize("kind", BREACHES)
def test_without_the_guards_a_small_site_gets_a_notice(run, caplog, kind):
    run(small(kind), ranks=1, guarded=True, missing="drop")
    assert "data.min_" not in caplog.text  # Nothing leaves one process.
    parts, _ = run(small(kind), missing="drop")
    assert len(parts[0].sites) == 3
    assert f"data.{BREACHES[kind]}=" in caplog.text
    parts, _ = run(small(kind), missing="drop", guarded=True, min_rows=9, min_count=1)
    assert len(parts[0].sites) == 3


def test_the_guards_count_the_rows_that_train(run):
    frames = [hospital(0), hospital(1), hospital(2, rows=11)]
    errors, _ = run(frames, sites=NAMES, test_fraction=0.2, min_count=0)
    assert "9 training row(s)" in str(errors[2])


@pytest.mark.parametrize(("rare", "rest"), [(1, 0), (180.5, np.nan)])
@pytest.mark.parametrize("rows", [2, 3])
def test_numbers_that_single_out_a_row_are_pointed_out(run, caplog, rare, rest, rows):
    frames = [hospital(seed) for seed in range(3)]
    frames[2]["smoker"] = [rare] * rows + [rest] * (100 - rows)
    run(frames, sites=NAMES, missing="impute")
    assert caplog.text.count("In 'smoker', fewer than data.min_count=3") == (rows < 3)


def test_so_are_a_single_outcome_and_too_few_test_rows(run, caplog):
    frames = [hospital(seed) for seed in range(3)]
    frames[2]["crp"] = [0] * 98 + [4.5] * 2
    run(frames, sites=NAMES, target="crp", test_fraction=0.01)
    assert caplog.text.count("In 'crp', fewer than data.min_count=3") == 1
    assert caplog.text.count("only 1 test row(s)") == 3


def test_each_site_has_its_own_images(tmp_path):
    def run_with(counts):
        for site, classes in counts.items():
            for name, count in classes.items():
                (tmp_path / site / name).mkdir(parents=True, exist_ok=True)
                for number in range(count):
                    image = Image.new("L", (2, 2), shades[name])
                    image.save(tmp_path / site / name / f"{number}.png")
        settings = {"name": "image_folder", "size": 2, "test_fraction": 0}
        return run_job([{**settings, "root": tmp_path / site} for site in NAMES], sites=NAMES)

    shades = {"cyst": 0, "mole": 255, "rare disease": 9}
    parts, sent = run_with(
        {"basel": {"mole": 10}, "bern": {"cyst": 20}, "chur": {"cyst": 5, "mole": 5}}
    )
    assert [part.targets.tolist() for part in parts] == [[1] * 10, [0] * 20, [0] * 5 + [1] * 5]
    assert [site.rows for site in parts[0].sites] == [10, 20, 10]
    assert parts[0].preprocessing.mean.tolist() == [15 / 40] * 3
    assert all('{"checksums": null}' in messages for messages in sent)
    errors, sent = run_with({"chur": {"rare disease": 1}})
    assert "data.min_count" in str(errors[2])
    assert sent[2] == [json.dumps({"fault": REFUSED})]


def test_a_rare_class_that_is_merged_stays_at_its_site(run):
    frames = [hospital(seed) for seed in range(3)]
    for frame in frames:
        frame["label"] = frame.label.map({0: "well", 1: "ill"})
    frames[2].loc[0, "label"] = "moved abroad"
    parts, sent = run(frames, sites=NAMES, positive="ill")
    assert parts[0].classes == ["well", "ill"]
    assert parts[2].targets.sum() == (frames[2].label == "ill").sum()
    assert "abroad" not in str(sent)


def test_each_site_is_one_agent_and_keeps_its_path_and_checksum(run, tmp_path):
    frames = [hospital(0), hospital(0), hospital(1)]  # Two files are the same, and still private.
    parts, sent = run(frames, sites=NAMES, site_effects=True)
    assert [(part.agent_names, part.held, part.sizes) for part in parts] == [
        (NAMES, range(rank, rank + 1), [100]) for rank in range(3)
    ]
    assert parts[0].factors[-1].levels == NAMES
    digest = hashlib.sha256(Path(tmp_path, "chur/mine.csv").read_bytes()).hexdigest()
    assert not any(text in str(sent) for text in (tmp_path.name, "mine", digest))
    assert all('{"checksums": null}' in messages for messages in sent)


@pytest.mark.parametrize(("guarded", "agents"), [(True, 2), (False, 12)])
def test_a_file_for_each_rank(write_file, caplog, guarded, agents):
    paths = [write_file(hospital(i).to_csv(index=False), f"part{i}.csv") for i in range(2)]
    parts, _ = run_job([table(paths[0].replace("part0", "part{rank}"))] * 2, guarded=guarded)
    assert (parts[0].agents, [site.rows for site in parts[0].sites]) == (agents, [80, 80])
    assert ("set agents=2" in caplog.text) != guarded


@pytest.mark.parametrize(
    "content",
    [
        "x,label\n1,0\nSECRET,1\n2,0\n",
        "SECRET,also\nof,a\nperson,b\n",
        "x,label\n1,0\n2,1,SECRET\n",
        "x,label\n$1,0\n2,1\nTotal,SECRET\n",
        b"\x80\x04SECRET",
    ],
)
def test_no_cell_and_no_path_leaves_in_an_error(write_file, tmp_path, content):
    paths = [write_file("x,label\n1,0\n2,1\n", "a.csv"), write_file(content, "b.csv")]
    errors, sent = run_job([table(paths)] * 2)
    assert all(isinstance(error, InputError) for error in errors)
    assert paths[1] in str(errors[1])
    assert str(errors[0]).startswith("rank 1: ")
    assert not any(text in str(sent) for text in ("SECRET", tmp_path.name))
