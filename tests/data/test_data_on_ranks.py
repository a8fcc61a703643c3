"""Loading gives the same rows on any number of ranks."""

import numpy as np
import pytest
import sparse_samples
import torch
from thread_ranks import run_job, table

from dlearn.errors import InputError
from dlearn.sparse import SparseRows, dense_rows


def assert_parts_of(whole, parts, tolerance):
    for name in ("features", "targets", "test_features", "test_targets"):
        expected, *pieces = (dense_rows(getattr(d, name), slice(None)) for d in [whole, *parts])
        torch.testing.assert_close(torch.cat(pieces), expected, rtol=0, atol=tolerance)
    assert [size for part in parts for size in part.sizes] == whole.sizes
    assert [agent for part in parts for agent in part.held] == list(whole.held)
    for part in parts:
        assert part.preprocessing.schema == whole.preprocessing.schema
        assert (part.fingerprint, part.agent_names) == (whole.fingerprint, whole.agent_names)


@pytest.fixture
def site_files(patients, write_file):
    patients.loc[patients.site == "Oslo", ["label", "größe"]] = ["yes", "klein"]
    patients.loc[3, "age"] = np.nan
    return [
        write_file(rows.drop(columns="site").to_csv(index=False), f"sites/{site}.csv")
        for site, rows in patients.groupby("site")
    ]


@pytest.mark.parametrize("size", [2, 3])
def test_shared_data_is_cut_exactly(patients, write_file, size):
    sources = [{"name": "diabetes"}, {"name": "paper"}, table(write_file(patients.to_csv()))]
    for data in sources:
        partition = {"name": "dirichlet", "alpha": 0.3}
        (whole,), _ = run_job([data], partition, agents=7)
        parts, _ = run_job([data] * size, partition, agents=7)
        assert_parts_of(whole, parts, tolerance=0)
        assert all(p.features.untyped_storage().nbytes() == p.features.nbytes for p in parts)


@pytest.mark.parametrize("size", [2, 3])
def test_files_per_agent_give_one_result_and_stay_private(site_files, patients, size):
    (whole,), _ = run_job([table(site_files, missing="impute")])
    settings = []
    for rank in range(size):
        own = site_files[3 * rank // size : 3 * (rank + 1) // size]
        paths = [path if path in own else path.replace("sites", "absent") for path in site_files]
        settings.append(table(paths, missing="impute"))
    parts, sent = run_job(settings)
    assert_parts_of(whole, parts, tolerance=1e-12)
    assert not any(str(income) in str(sent) for income in patients.income)


def test_each_machine_may_hold_only_its_own_agents_files(site_files):
    (whole,), _ = run_job([table(site_files, missing="drop")])
    settings = [table(site_files[:2], missing="drop"), table(site_files[2:], missing="drop")]
    assert_parts_of(whole, run_job(settings)[0], tolerance=1e-12)
    errors, _ = run_job(settings, nodes=["Zürich", "Oslo", "São Paulo"])
    assert all("graph's order" in str(error) for error in errors)


@pytest.mark.parametrize("pattern", [True, False])
def test_a_file_per_rank_is_split_among_its_agents(patients, write_file, own_units, pattern):
    halves = [patients[:10], patients[10:]]
    paths = [write_file(half.to_csv(index=False), f"{i}.csv") for i, half in enumerate(halves)]
    if pattern:
        paths = [paths[0].replace("0.csv", "{rank}.csv")] * 2
    parts, _ = run_job([table(path, test_fraction=0) for path in paths], agents=4)
    assert [part.sizes for part in parts] == [[5, 5], [10, 10]]
    for part, half in zip(parts, halves, strict=True):
        index = part.feature_names.index("income")
        assert sorted(own_units(part)[:, index]) == pytest.approx(sorted(half.income))
        assert part.preprocessing.scale[index] == pytest.approx(patients.income.std(ddof=0))


def test_private_files_may_name_their_agents(patients, write_file):
    groups = [patients[patients.site == "Zürich"], patients[patients.site != "Zürich"]]
    paths = [write_file(rows.to_csv(index=False), f"{i}.csv") for i, rows in enumerate(groups)]
    parts, _ = run_job([table(path) for path in paths], {"name": "column", "column": "site"})
    assert parts[1].agent_names == ["Zürich", "Oslo", "São Paulo"]
    assert [part.held for part in parts] == [range(1), range(1, 3)]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (None, "no file or folder"),
        ("x,label\n1,a\n?,b\n", "row 3, column 'x'"),
        ("z,label\n1,a\n2,b\n", "It lacks: 'x'"),
        ("x,label\n1,a\n", "2 agents cannot share 1 training rows"),
    ],
)
def test_one_ranks_fault_ends_all(write_file, second, message):
    path = write_file("x,label\n1,a\n2,b\n", "0.csv").replace("0.csv", "{rank}.csv")
    if second:
        write_file(second, "1.csv")
    errors, _ = run_job([table(path)] * 2, agents=4)
    assert all(isinstance(error, InputError) and message in str(error) for error in errors)


@pytest.mark.parametrize("kind", ["libsvm", "folder", "one-hot"])
@pytest.mark.parametrize("as_dense", [True, False])
def test_sparse_rows_do_not_depend_on_the_ranks(tmp_path, monkeypatch, kind, as_dense):
    if not as_dense:
        monkeypatch.setattr("dlearn.data.fingerprint.DENSE_VALUES", 200_000 * (kind == "folder"))
    data = {"name": "file", **sparse_samples.write_all(tmp_path)[kind]}
    (whole,), _ = run_job([data])
    parts, _ = run_job([data] * 3)
    assert all(isinstance(part.features, SparseRows) for part in [whole, *parts])
    assert_parts_of(whole, parts, tolerance=1e-12)


def test_ranks_hear_of_each_others_index_base(write_file, caplog):
    paths = [write_file("1 0:1 1:2\n0 0:2\n", "a.svm"), write_file("1 1:1 2:2\n0 1:2\n", "b.svm")]
    run_job([table(paths)] * 2)
    assert caplog.text.count("shifted by one") == 2


def test_a_test_file_is_shared_out_among_the_ranks(site_files, patients, write_file):
    test_path = write_file(patients[10:17].to_csv(index=False), "test.csv")
    data = table(site_files, missing="impute", test_path=test_path)
    (whole,), _ = run_job([data])
    assert (len(whole.targets), len(whole.test_targets)) == (30, 7)
    assert_parts_of(whole, run_job([data] * 3)[0], tolerance=1e-12)


def test_each_rank_may_have_its_own_test_file(site_files, patients, write_file):
    parts = [patients[10:12], patients[12:17]]
    paths = [write_file(rows.to_csv(index=False), f"test{i}.csv") for i, rows in enumerate(parts)]
    pattern = paths[0].replace("0.csv", "{rank}.csv")
    loaded, sent = run_job([table(site_files, missing="drop", test_path=pattern)] * 2)
    assert [len(data.test_targets) for data in loaded] == [2, 5]
    assert loaded[0].fingerprint == loaded[1].fingerprint
    assert not any(str(income) in str(sent) for income in patients.income)
    errors, _ = run_job([table(site_files, missing="drop", test_path=path) for path in paths])
    assert all("differs between the ranks" in str(error) for error in errors)
