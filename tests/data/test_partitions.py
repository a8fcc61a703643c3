import numpy as np
import pytest

from dlearn.data.agents import line_up
from dlearn.data.partitions import assign, hold_out_per_agent
from dlearn.errors import InputError

PARTITIONS = [{"name": "iid"}, {"name": "sorted"}] + [
    {"name": "dirichlet", "alpha": alpha} for alpha in (5e-324, 1e-6, 0.5, 1e308)
]


@pytest.mark.parametrize("partition", PARTITIONS, ids=str)
def test_every_row_has_one_agent_and_every_agent_a_row(partition):
    rng = np.random.default_rng(0)
    for _ in range(60):
        rows = int(rng.integers(1, 200))
        agents = int(rng.choice([1, rows, rng.integers(1, rows + 1)]))
        targets = rng.normal(size=rows) if rng.random() < 0.5 else rng.integers(0, 4, rows)
        owners = assign(targets, agents, partition, rng)
        assert owners.shape == (rows,)
        assert set(owners) == set(range(agents))
        if partition["name"] != "dirichlet":
            assert np.ptp(np.bincount(owners)) <= 1


def test_sorted_gives_each_agent_a_range_of_targets():
    rng = np.random.default_rng(1)
    targets = rng.normal(size=100)
    owners = assign(targets, 7, {"name": "sorted"}, rng)
    assert (np.diff(owners[np.argsort(targets)]) >= 0).all()


@pytest.mark.parametrize("alpha", [0.1, 1, 10])
def test_dirichlet_shares_have_the_distributions_variance(alpha):
    targets = np.repeat(np.arange(300), 500)
    owners = assign(targets, 5, {"name": "dirichlet", "alpha": alpha}, np.random.default_rng(2))
    shares = np.bincount(5 * targets + owners, minlength=1500) / 500
    assert shares.var() == pytest.approx(0.2 * 0.8 / (5 * alpha + 1), rel=0.15)


def test_an_agents_test_rows_do_not_depend_on_the_other_agents():
    owners = np.random.default_rng(3).permutation(np.repeat(np.arange(4), [1, 2, 10, 50]))
    is_test = hold_out_per_agent(owners, 0.8, seed=5)
    assert np.bincount(owners[~is_test]).tolist() == [1, 1, 2, 10]
    alone = hold_out_per_agent(np.full(50, 3), 0.8, seed=5)
    assert (alone == is_test[owners == 3]).all()
    assert (alone != hold_out_per_agent(np.full(50, 3), 0.8, seed=6)).any()


@pytest.mark.parametrize(
    ("names", "nodes", "expected"),
    [
        (["10", "9", "-1"], None, ["-1", "9", "10"]),
        (["site10", "site2"], None, ["site2", "site10"]),
        (["Oslo", "Bern"], ["OSLO ", "bern"], ["Oslo", "Bern"]),
        (["01", "02", "10"], [10, 1, 2], ["10", "01", "02"]),
        (["c", "a", "b"], [2, 0, 1], ["c", "a", "b"]),
        (["1", "2", "3"], [0, 1, 2], ["1", "2", "3"]),
    ],
)
def test_agents_line_up_with_nodes(names, nodes, expected):
    assert line_up(names, nodes) == expected


def test_a_mismatch_lists_the_odd_ones_out():
    with pytest.raises(InputError, match=r"in the data: 'Rome'\. Only in the graph: 'Roma'\."):
        line_up(["Oslo", "Rome"], ["Oslo", "Roma"])
