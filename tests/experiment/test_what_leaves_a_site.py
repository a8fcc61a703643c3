"""All that leaves a site in a run of the command is what docs/privacy.md lists."""

import hashlib
import json
import re
import struct

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from recorded_job import NAMES, run_recorded
from site_support import write_roster
from support import ROOT

from dlearn import Sites
from dlearn.errors import InputError
from dlearn.transport.interface import REFUSED

SECRET, SECRET_NUMBER = "Quillfeather", 187.654321
TABLE = ["data=file", "data.target=ill", "data.exclude=[name]"]

# The row of the docs' table, for each fact that the readers share...
FACTS = {
    "settings": ("form", "test_form"),
    "columns": ("columns", "target"),
    "counts": (
        *("numbers_and_words", "site_rows", "losses", "target_kind", "nonzeros"),
        *("test_losses", "test_rows"),
    ),
    "labels": ("categories", "classes"),
    "summaries": ("summaries",),
    "progress": ("fault",),
}
EMPTY_BETWEEN_SITES = ("agents", "file_checksum", "checksums", "test_sites_seen", "test_sites_read")
# ...and for each other kind of frame, by the file that sends it.
SENDERS = {
    "facts": {
        "settings": r"experiment/job/run|engine/engine|optim/|problems/linear|solver/newton",
        "counts": r"experiment/job/assembly|experiment/trainers/",
        "progress": r"experiment/folder/site_checkpoint|experiment/job/report|problems/newton/",
    },
    "sum": {
        "summaries": r"data/moments",
        "sums": r"problems/|stepsize/|solver/|optim/|experiment/trainers/|experiment/results/",
        "progress": r"experiment/job/loop",
    },
    "message": {"messages": r"mixing/", "sums": r"solver/tree"},
}
NOTES = {"ready", "alive", "report", "goodbye"}


def rows_of_the_docs(frame):
    if frame.kind == "note":
        assert frame.said[0] in NOTES
        return {"progress"}
    if frame.said in ([None, {}, None], [REFUSED, {}, None]):
        return {"progress"}
    if frame.callers[0] == "data/peers.py":
        assert not any(frame.said.get(key) for key in EMPTY_BETWEEN_SITES)
        row_of = {key: row for row, keys in FACTS.items() for key in keys}
        return {row_of[key] for key in frame.said if key not in EMPTY_BETWEEN_SITES}
    found = {row for row, files in SENDERS[frame.kind].items() if re.match(files, frame.callers[0])}
    assert found, f"the docs do not list this: {frame}"
    return found


def patients(seed, rows=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "name": [f"{SECRET} {row}" for row in range(rows)],
            "weight": [SECRET_NUMBER, *rng.normal(180, 20, rows - 1).round(1)],
            "ward": np.resize(["north", "south", "south"], rows),
            "ill": rng.permutation(np.resize(["yes", "no"], rows)),
        }
    )
    return frame.astype(object)


@pytest.fixture
def root(tmp_path):
    """Every path has the secret in it."""
    root = tmp_path / SECRET
    for seed, name in enumerate(NAMES):
        (root / name).mkdir(parents=True)
        patients(seed).to_csv(root / name / "rows.csv", index=False)
        patients(seed + 3).to_csv(root / name / "test.csv", index=False)
        for shade, kind in enumerate(["cyst", "mole"] * 10):
            (root / name / "images" / kind).mkdir(parents=True, exist_ok=True)
            Image.new("L", (2, 2), shade).save(root / name / f"images/{kind}/{SECRET}{shade}.png")
    return root


def run(root, words, own=None, **options):
    if "data=image_folder" in words:
        words = [*words, f"data.root={root}/NAME/images", "data.size=2"]
    else:
        words = [*TABLE, f"data.path={root}/NAME/rows.csv", *words]
    words = [word.replace("ROOT", str(root)) for word in words]
    return run_recorded(root, words, own, **options)


def check_nothing_private(root, frames):
    digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in root.glob("*/*.csv")]
    texts = [SECRET, root.parent.name, "rows.csv", "test.csv", str(SECRET_NUMBER), *digests]
    private = [*map(str.encode, texts), struct.pack("<d", SECRET_NUMBER)]
    assert frames
    for frame in frames:
        assert not any(one in frame.content for one in private), frame


RUNS = {
    "the default": ["steps=8", "data.test_path=ROOT/NAME/test.csv"],
    "a resumed run": ["steps=12", "resume=ROOT/NAME/run"],
    "statistics": ["experiment=statistics", "data.site_effects=true"],
    "a quantity": ["steps=9", "data.target=weight", "algorithm=fast_atc_diging"],
    "local steps": ["steps=4", "problem=mlp", "algorithm=local_diging", "optimizer=adamw"],
    "images": ["steps=2", "data=image_folder", "topology.bits=8"],
    "a run that diverges": ["steps=9", "problem=mlp", "lr=1e30"],
}


def test_the_docs_list_all_that_leaves_and_no_more(root):
    seen = set()
    for name, words in RUNS.items():
        if name != "a resumed run":
            for folder in root.glob("*/run"):
                folder.rename(folder.with_name(f"before {name}"))
        codes, frames = run(root, words)
        assert codes == [int("diverges" in name)] * 3, name
        check_nothing_private(root, frames)
        for frame in frames:
            rows = rows_of_the_docs(frame)
            assert "north" not in str(frame.said) or "labels" in rows
            seen |= rows
    page = (ROOT / "docs" / "privacy.md").read_text()
    table = page.partition("| what | content |")[2].partition("\n\n")[0]
    assert seen == set(re.findall(r"^\| (\w+) \|", table, re.MULTILINE))


@pytest.mark.parametrize("name", ["the default", "statistics", "local steps"])
def test_nothing_that_leaves_grows_with_the_rows(root, name):
    def shapes():
        codes, frames = run(root, RUNS[name])
        assert codes == [0] * 3
        return {
            re.sub(r'"[0-9a-f]{16}"|-?[\d.]+(e-?\d+)?', "0", json.dumps(one.said))
            if one.kind == "facts"
            else len(one.content)
            for one in frames
            if one.kind != "note"
        }

    before = shapes()
    for seed, site in enumerate(NAMES):
        (root / site / "run").rename(root / site / "before")
        for file in ("rows.csv", "test.csv"):
            patients(seed, 30).to_csv(root / site / file, index=False)
    assert shapes() == before


def with_cell(column, value):
    def spoil(frame):
        frame.loc[7, column] = value
        return frame

    return spoil


# What chur's table becomes, and what chur alone is told.
FAULTS = {
    "too few rows": (lambda frame: frame[:9], "data.min_rows"),
    "a rare category": (with_cell("ward", SECRET), "data.min_count"),
    "a rare class": (with_cell("ill", SECRET), "data.min_count"),
    "a bad cell": (with_cell("weight", SECRET), SECRET),
    "no header": (lambda frame: frame.set_axis(frame.iloc[0], axis=1), "no column 'ill'"),
}


def check_only_chur_knows_why(root, errors, frames, cause):
    assert all(isinstance(error, InputError | OSError) for error in errors), errors
    assert [str(error) for error in errors[:2]] == [f"chur: {REFUSED}"] * 2
    assert cause in str(errors[2])
    check_nothing_private(root, frames)


@pytest.mark.parametrize("between_sites", [True, False], ids=["sites", "statistics on ranks"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_site_that_refuses_says_no_more_than_that(root, fault, between_sites):
    spoil, cause = FAULTS[fault]
    spoil(patients(2)).to_csv(root / "chur" / "rows.csv", index=False)
    for rank, name in enumerate(NAMES):
        (root / str(rank)).symlink_to(root / name)
    words = [] if between_sites else ["experiment=statistics", 'data.path="ROOT/{rank}/rows.csv"']
    errors, frames = run(root, words, between_sites=between_sites)
    check_only_chur_knows_why(root, errors, frames, cause)
    sent = set().union(*(rows_of_the_docs(one) for one in frames if one.sender == "chur"))
    assert not sent & {"labels", "summaries", "sums", "messages"}
    assert fault not in ("too few rows", "no header") or sent == {"settings", "progress"}


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        ("data.path=ROOT/absent.csv", "no file or folder"),
        ("data.path=ROOT/chur", "give data.path one file"),
        ("data.test_path=ROOT/odd.csv", SECRET),
        (f"data.encoding={SECRET}", "not a text encoding"),
        (f"data.missing_values=[{SECRET},north]", "marked by data.missing_values"),
    ],
)
def test_a_sites_own_settings_and_their_errors_stay_there(root, own, cause):
    with_cell("ill", SECRET)(patients(2)).to_csv(root / "odd.csv", index=False)
    own = {"chur": [own.replace("ROOT", str(root))]}
    check_only_chur_knows_why(root, *run(root, RUNS["the default"], own), cause)


def test_a_damaged_image_or_checkpoint_is_not_named(root):
    words = RUNS["images"]
    run(root, words)
    for path in (root / "chur" / "run").glob("checkpoint*"):
        path.write_text(SECRET)
    check_only_chur_knows_why(root, *run(root, [*words, "resume=ROOT/NAME/run"]), "checkpoint")
    next((root / "chur").rglob("images/*/*.png")).write_text(SECRET)
    check_only_chur_knows_why(root, *run(root, [*words, "resume=ROOT/NAME/run"]), "an image")


def test_with_include_the_other_columns_are_not_even_named(root):
    codes, frames = run(root, ["steps=1", "data.exclude=[]", "data.include=[weight]"])
    assert codes == [0] * 3
    assert not any(b"ward" in one.content or b"north" in one.content for one in frames)


def test_sites_must_leave_out_the_same_columns(root):
    own = {"bern": ["data.exclude=[name,ward]"], "chur": ["data.exclude=[name,weight]"]}
    errors, _ = run(root, ["steps=1"], own)
    assert all("disagree on data.exclude" in str(error) for error in errors)


def test_the_greeting_that_opens_a_link(tmp_path):
    """It is gRPC's metadata, and so no frame."""
    roster, _ = write_roster(tmp_path / SECRET)
    with Sites(roster, "bern") as sites:
        [(_, greeting)] = sites.node.links._hello()
    assert json.loads(greeting).keys() == {"name", "version", "roster", "process"}
    assert SECRET not in greeting
