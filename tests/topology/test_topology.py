import math

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from support import assert_near, networks

from dlearn import Topology

NAMED = [
    *("ring", "path", "star", "complete", "grid", "torus", "exponential"),
    *("erdos_renyi", "random_regular", "small_world", "geometric"),
]
RULES = ["metropolis", "lazy_metropolis", "max_degree"]


def dense_delta(matrix):
    return np.linalg.norm(np.asarray(matrix) - 1 / len(matrix), 2)


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("weights", RULES)
def test_named_graphs_are_doubly_stochastic_and_contract(name, weights):
    for n in (1, 2, 3, 4, 7, 12):
        topology = getattr(Topology, name)(n, weights=weights)
        w = topology.matrix()
        assert (topology.n, topology.nodes, w.dtype) == (n, list(range(n)), torch.float64)
        assert w.equal(w.T)
        assert w.min() >= 0
        assert_near(w.sum(0), 1)
        assert topology.delta == pytest.approx(dense_delta(w), abs=1e-12)
        assert topology.delta < 1


@pytest.mark.parametrize(
    ("topology", "graph"),
    [
        (Topology.ring(7), nx.cycle_graph(7)),
        (Topology.path(5), nx.path_graph(5)),
        (Topology.star(6), nx.star_graph(5)),
        (Topology.complete(5), nx.complete_graph(5)),
        (Topology.grid(12), nx.grid_2d_graph(3, 4)),
        (Topology.torus(15, rows=5), nx.grid_2d_graph(5, 3, periodic=True)),
        (Topology.hypercube(8), nx.hypercube_graph(3)),
        (Topology.exponential(9), nx.circulant_graph(9, [1, 2, 4, 8])),
    ],
    ids=str,
)
def test_named_graphs_match_networkx(topology, graph):
    assert_near(topology.matrix(), Topology(graph).matrix())


@pytest.mark.parametrize("seed", range(5))
def test_weights_follow_their_formulas(seed):
    graph = nx.connected_watts_strogatz_graph(11, 4, 0.5, seed=seed)
    links = nx.to_numpy_array(graph, nodelist=range(11))
    larger = np.maximum.outer(links.sum(0), links.sum(0))
    for rule, divisor in zip(RULES, (1 + larger, 2 * larger, 1 + larger.max()), strict=True):
        expected = links / divisor
        assert_near(Topology(graph, rule).matrix(), expected + np.diag(1 - expected.sum(0)))


def test_edge_order_loops_and_repeats_change_nothing():
    messy = nx.MultiGraph([(3, 2), (2, 2), (1, 0), (2, 1), (1, 2), (0, 1)])
    assert Topology(messy).matrix().equal(Topology.path(4).matrix())
    assert Topology(nx.path_graph(4).to_directed()).matrix().equal(Topology.path(4).matrix())
    assert Topology(nx.Graph([("c", "a"), ("a", "b")])).nodes == ["a", "b", "c"]
    assert Topology(nx.Graph([("x", 1), (1, (2, 3))])).nodes == ["x", 1, (2, 3)]


@pytest.mark.parametrize("name", NAMED)
def test_sparse_spectrum_matches_the_dense_one(name):
    topology = getattr(Topology, name)(600)
    assert topology.delta == pytest.approx(dense_delta(topology.matrix()), abs=1e-10)


def test_the_spectrum_of_a_large_directed_graph():
    ring = Topology.ring(700, directed=True)
    assert ring.delta == pytest.approx(math.cos(math.pi / 700), abs=1e-10)
    random = Topology.erdos_renyi(300, directed=True)
    w = random.matrix().numpy()
    root = np.sqrt(np.linalg.matrix_power(w, 256)[:, 0])
    assert random.delta == pytest.approx(np.linalg.svd(w * root / root[:, None])[1][1], abs=1e-9)


def test_a_large_graph_whose_lowest_eigenvalue_sets_delta():
    topology = Topology(nx.complete_bipartite_graph(220, 220))
    assert topology.delta == pytest.approx(219 / 221, abs=1e-9)


def test_huge_graphs_stay_sparse():
    n = 100_000
    gap = 4 / 3 * math.sin(math.pi / n) ** 2
    assert 1 - Topology.ring(n).delta == pytest.approx(gap, rel=1e-4)
    assert Topology.complete(n).delta == 0


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, sparse.csr_array, np.ndarray.tolist])
def test_from_matrix_keeps_the_matrix(convert):
    cyclic = 0.7 * np.eye(3) + 0.3 * np.roll(np.eye(3), 1, axis=0)
    for w in (Topology.star(5).matrix().numpy(), cyclic, np.ones((1, 1))):
        topology = Topology.from_matrix(convert(w))
        assert_near(topology.matrix(), w, 1e-15)
        assert topology.delta == pytest.approx(dense_delta(w))


def test_a_float32_matrix_becomes_exactly_stochastic():
    assert_near(Topology.from_matrix(Topology.ring(5).matrix().float()).matrix().sum(0), 1, 1e-15)


def test_directed_weights_split_by_out_degree():
    topology = Topology(nx.DiGraph([(0, 1), (0, 2), (1, 2), (2, 0)]))
    expected = [[1 / 3, 0, 1 / 2], [1 / 3, 1 / 2, 0], [1 / 3, 1 / 2, 1 / 2]]
    assert_near(topology.matrix(), expected)
    assert_near(Topology.from_matrix(expected, directed=True).matrix(), expected)
    assert np.sort(abs(np.linalg.eigvals(expected)))[-2] <= topology.delta < 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Topology(nx.Graph([("a", "b"), ("c", "d")])), r"\{a, b\}, \{c, d\}"),
        (lambda: Topology(nx.DiGraph([(0, 1), (1, 2)])), "not strongly connected"),
        (lambda: Topology(nx.Graph()), "no nodes"),
        (lambda: Topology(np.eye(2)), "from_matrix"),
        (lambda: Topology.from_matrix(np.eye(2)), "not connected"),
        (lambda: Topology.from_matrix([[0.5, 0.5], [0.2, 0.8]]), "not doubly stochastic: column 0"),
        (lambda: Topology.from_matrix([[0.5, 0.2], [0.5, 0.8]]), "not doubly stochastic: row"),
        (lambda: Topology.from_matrix([[0, 1], [1, 0]]), "delta = 1"),
        (lambda: Topology.from_matrix(np.roll(np.eye(3), 1, 0)), "delta = 1"),
        (lambda: Topology.from_matrix([[1.5, -0.5], [-0.5, 1.5]]), "non-negative"),
        (lambda: Topology.from_matrix([[np.nan]]), "finite"),
        (lambda: Topology.from_matrix([[0.5, 0.5]]), "square"),
        (lambda: Topology.ring(0), "number of agents"),
        (lambda: Topology.ring(2.5), "number of agents"),
        (lambda: Topology.ring(4, "best"), "must be one of"),
        (lambda: Topology.hypercube(12), "8 or 16"),
        (lambda: Topology.grid(12, rows=5), "must divide"),
        (lambda: Topology.random_regular(5, 3), "even"),
        (lambda: Topology.erdos_renyi(30, 0.001), "raise p"),
        (lambda: Topology.ring(4).with_link_failures(1), "never connected"),
        (lambda: Topology.ring(4).with_sleeping_agents(1.5), "between 0 and 1"),
        (lambda: Topology.sequence([nx.path_graph(2), nx.empty_graph(3)]), "union"),
        (lambda: Topology.sequence([Topology.ring(3), Topology.ring(4)]), "4 agents"),
        (lambda: Topology.ring(4).with_link_failures(0.1).accelerated(), "static"),
        (lambda: Topology.ring(4).accelerated().with_link_failures(0.1), "static"),
        (lambda: Topology.ring(500, "optimal"), "at most"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_every_kind_keeps_its_column_sums_and_is_a_function_of_the_step():
    for (kind, topology), again in zip(networks(6).items(), networks(6).values(), strict=True):
        forwards = [topology.matrix(step) for step in range(12)]
        for step in reversed(range(12)):
            assert again.matrix(step).equal(forwards[step]), kind
            assert_near(forwards[step].sum(0), 1)
        assert 0 <= topology.delta < 1


def test_a_sequence_cycles_and_may_have_an_empty_step():
    topology = Topology.sequence([nx.path_graph(3), nx.empty_graph(3)])
    assert topology.matrix(4).equal(Topology.path(3).matrix())
    assert_near(topology.matrix(5), np.eye(3))


def test_failures_drop_their_share_and_reweight_the_rest():
    topology, up = Topology.complete(8).with_link_failures(0.3, seed=4), []
    for step in range(200):
        links = topology.matrix(step).numpy() * (1 - np.eye(8)) > 0
        up.append(links.sum() / 56)
        if step < 20:
            assert_near(topology.matrix(step), Topology(nx.from_numpy_array(links)).matrix())
    assert np.mean(up) == pytest.approx(0.7, abs=0.02)
    assert not topology.matrix().equal(Topology.complete(8).with_link_failures(0.3, 5).matrix())


def test_a_sleeping_agent_has_no_link():
    topology = Topology.complete(20).with_sleeping_agents(0.25)
    alone = [(topology.matrix(step).diagonal() == 1).double().mean() for step in range(100)]
    assert np.mean(alone) == pytest.approx(0.25, abs=0.03)


def test_one_peer_exponential_averages_exactly_in_log_n_steps():
    topology = Topology.one_peer_exponential(8)
    assert_near(topology.matrix(2) @ topology.matrix(1) @ topology.matrix(0), 1 / 8)
    assert (topology.matrix(1) > 0).sum(0).tolist() == [2] * 8


@pytest.mark.parametrize("rounds", [1, 2, 5, "auto"])
def test_acceleration_is_the_chebyshev_polynomial(rounds):
    ring = Topology.ring(20)
    values, vectors = np.linalg.eigh(ring.matrix().numpy())
    degree = math.ceil(1 / math.sqrt(1 - ring.delta)) if rounds == "auto" else rounds
    polynomial = np.polynomial.Chebyshev.basis(degree, domain=values[[0, -2]])
    expected = vectors * polynomial(values) / polynomial(1) @ vectors.T
    fast = ring.accelerated(rounds)
    assert_near(fast.matrix(), expected)
    assert fast.delta == pytest.approx(dense_delta(expected))


def test_optimal_weights_reach_the_known_optima():
    assert Topology.path(9, "optimal").delta == pytest.approx(math.cos(math.pi / 9), abs=1e-5)
    star = Topology.star(6, "optimal")  # The hub has only 1/5 to give each leaf.
    assert star.delta == pytest.approx(4 / 5, abs=1e-5)
    w = star.matrix()
    assert w.min() >= -1e-15
    assert w.equal(w.T)
    assert w[1, 2] == 0
    assert_near(w.sum(0), 1)
