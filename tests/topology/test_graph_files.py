import gzip

import networkx as nx
import numpy as np
import pytest

from dlearn.errors import InputError
from dlearn.topology.files import read_graph

NAMES = ["Köln", "New York", "Oslo", "Rome"]
RING = nx.cycle_graph(4)
NAMED = nx.cycle_graph(NAMES)
LINKS = "Köln,New York\nNew York,Oslo\nOslo,Rome\nRome,Köln\n"
MATRIX = "0,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n"
LABELLED = nx.to_pandas_adjacency(NAMED, dtype=int)

GRAPHS = {
    "pairs": ("0 1\n1  2\n2\t3\n3 0", RING),
    "comments": ("# ring\n0 1 # first\n\n% more\n1 2\n2 3\n3 0\n", RING),
    "networkx": ("0 1 {}\n1 2 {'weight': 2}\n2 3 {}\n3 0 {}\n", RING),
    "savetxt": ("0.0e+00 1.0e+00\n1.0 2.0\n2.0 3.0\n3.0 0.0\n", RING),
    "weighted": ("0 1 0.5\n1 2 2\n2 3 1\n3 0 1\n0 2 0\n", RING),
    "any header over numbers": ("left;right\n0;1\n1;2\n2;3\n3;0\n", RING),
    "columns by name": ("km,Target,Source\n5,1,0\n6,2,1\n7,3,2\n8,0,3\n", RING),
    "dashes": ("0 -- 1\n1 -- 2\n2 -- 3\n3 -- 0\n", RING),
    "names": (LINKS, NAMED),
    "title and header": ("Our network\nfrom,to\n" + LINKS, NAMED),
    "paired header": ("site_a,site_b\n" + LINKS, NAMED),
    "utf-16": (LINKS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), NAMED),
    "packed cp1252": (gzip.compress(LINKS.encode("cp1252")), NAMED),
    "one link": ("a b\n", nx.Graph([("a", "b")])),
    "two links": ("0 1\n1 2\n", nx.path_graph(3)),
    "two named links": ("a b\nb c\n", nx.path_graph("abc")),
    "triangle": ("0 1\n1 2\n2 0\n", nx.cycle_graph(3)),
    "weighted triangle": ("0 1 0.5\n1 2 0.5\n2 0 0.5\n", nx.cycle_graph(3)),
    "two parts": ("a,b\nc,d\nd,e\n", nx.Graph(["ab", "cd", "de"])),
    "matrix": (MATRIX, RING),
    "small matrix": ("0 1 0\n1 0 1\n0 1 0\n", nx.path_graph(3)),
    "triangular matrix": ("0 1 0 1\n0 0 1 0\n0 0 0 1\n0 0 0 0\n", RING),
    "numbered columns": ("0,1,2,3\n" + MATRIX, RING),
    "numbered matrix": (nx.to_pandas_adjacency(RING).to_csv(), RING),
    "labelled matrix": (LABELLED.to_csv(index_label="site"), NAMED),
    "labels without a corner": (LABELLED.to_csv(index_label=False), NAMED),
    "row labels": (LABELLED.to_csv(header=False), NAMED),
    "shuffled columns": (LABELLED.iloc[:, [2, 1, 3, 0]].to_csv(), NAMED),
    "graphml": ("\n".join(nx.generate_graphml(NAMED)), NAMED),
    "numbered graphml": ("\n".join(nx.generate_graphml(RING)), RING),
    "gml": ("\n".join(nx.generate_gml(NAMED)).replace("&#246;", "ö"), NAMED),
    "gml with a repeated link": (
        "graph [ node [ id 0 ] node [ id 1 ]" + " edge [ source 0 target 1 ]" * 2 + " ]",
        nx.path_graph(2),
    ),
}


@pytest.mark.parametrize("form", GRAPHS)
def test_graph_forms(write_file, form):
    content, expected = GRAPHS[form]
    graph = read_graph(write_file(content))
    assert not graph.is_directed()
    assert set(graph) == set(expected)
    assert set(map(frozenset, graph.edges)) == set(map(frozenset, expected.edges))


@pytest.mark.parametrize(
    ("content", "directed"),
    [
        ("0 1\n1 2\n2 0\n", True),
        ("0 -> 1\n1 -> 2\n2 -> 0\n", False),
        ("0 1 0\n0 0 1\n1 0 0\n", True),
        ("\n".join(nx.generate_graphml(nx.cycle_graph(3, nx.DiGraph))), False),
    ],
)
def test_directed_graphs(write_file, content, directed):
    graph = read_graph(write_file(content), directed=directed)
    assert graph.is_directed()
    assert set(graph.edges) == {(0, 1), (1, 2), (2, 0)}


def typed(matrix, digits):
    return "\n".join(" ".join(f"{value:.{digits}f}" for value in row) for row in matrix)


@pytest.mark.parametrize("seed", range(20))
def test_rounded_weights_are_repaired(write_file, seed):
    rng = np.random.default_rng(seed)
    n, digits, symmetric = int(rng.integers(3, 40)), int(rng.integers(3, 8)), seed % 2
    shares = rng.dirichlet([20] * 3)
    exact = np.einsum("k,kij->ij", shares, [np.eye(n)[rng.permutation(n)] for _ in shares])
    exact = (exact + exact.T + np.eye(n)) / 3 if symmetric else (2 * exact + np.eye(n)) / 3
    weights, names = read_graph(write_file(typed(exact, digits)))
    np.testing.assert_allclose([weights.sum(0), weights.sum(1)], 1, rtol=0, atol=2e-14)
    np.testing.assert_allclose(weights, exact, rtol=0, atol=3 * 10.0**-digits)
    assert ((weights == 0) == (exact == 0)).all()
    assert not symmetric or (weights == weights.T).all()
    assert names is None


@pytest.mark.parametrize(("third", "notice"), [("0.333", True), ("0,33", True), ("1/3", False)])
def test_thirds(write_file, caplog, third, notice):
    content = ";a;b;c\n" + "".join(f"{name};{third};{third};{third}\n" for name in "abc")
    weights, names = read_graph(write_file(content))
    np.testing.assert_allclose(weights, np.full((3, 3), 1 / 3), rtol=1e-14)
    assert names == ["a", "b", "c"]
    assert ("changed by at most" in caplog.text) == notice


def test_directed_weights_need_only_their_columns(write_file):
    path = write_file("0.333 0 0.5\n0.333 0.5 0\n0.333 0.5 0.5\n")
    weights, _ = read_graph(path, directed=True)
    np.testing.assert_allclose(weights, np.array([[2, 0, 3], [2, 3, 0], [2, 3, 3]]) / 6)
    with pytest.raises(InputError, match=r"row 1 sums to 0\.833.*topology\.directed=true"):
        read_graph(path)


def test_the_format_settles_an_ambiguous_file(write_file):
    path = write_file("a,0,1\nb,1,0\n")
    with pytest.raises(InputError, match=r"topology\.format"):
        read_graph(path)
    assert list(read_graph(path, format="adjacency").edges) == [("a", "b")]
    assert list(read_graph(path, format="edges").edges) == [("a", "0")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no links"),
        ("source,target\n", "no links"),
        ("0 1\n1\n2 0\n3 0\n", "line 2"),
        ("0,1\n#REF!,2\n2,0\n3,0\n", "line 2"),
        ("0,1\n1,NaN\n2,0\n3,0\n", "line 2"),
        ("0 1 2\n1 2\n2 3\n3 4\n4 0\n", "line 2"),
        (
            "New York Oslo\nNew York Rome\nSan Jose Oslo\nSan Jose Rome\nSan Jose Bern\n",
            "not a weight",
        ),
        (MATRIX.replace("0,1,0,1", "0,x,0,1", 1), "line 1, entry 2: 'x'"),
        (MATRIX + "1,0,1,0\n" * 2, "6 rows of 4 entries"),
        (MATRIX[:-3] + "\n", "line 4 has 3 entries"),
        ("0 1 0\n0 0 1\n1 0 0\n", "not symmetric"),
        (LABELLED.rename(index={"Oslo": "Bern"}).to_csv(), "'bern', 'oslo'"),
        ("0.5 0.25 0.2\n0.25 0.5 0.25\n0.2 0.25 0.5\n", "column 1 sums to 0.95"),
        ("0.999 0.001\n0 0.999\n", "no small change"),
        ("<graphml><graph>", "cannot be read as GraphML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        ("graph [ node [", "cannot be read as GML"),
    ],
)
def test_faulty_graph_files(write_file, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(write_file(content))


@pytest.mark.parametrize("header", ["id,node1,node2", ",u,v", "weight,a,b"])
def test_a_leading_id_or_weight_column_is_not_a_node(write_file, header):
    rows = "".join(f"{row},{row + 1},1\n" for row in range(1, 6))
    assert read_graph(write_file(f"{header}\n{rows}")).degree[1] == 5


@pytest.mark.parametrize("line", ["{},{}\n", "{} {} {{}}\n", '"{}"\t"{}"\n'])
def test_names_may_start_with_a_hash(write_file, line):
    links = [("ann", "#health"), ("#health", "bob"), ("bob", "ann"), ("#trial", "#health")]
    path = write_file("# tags\n" + "".join(line.format(*link) for link in links))
    assert nx.utils.graphs_equal(read_graph(path), nx.Graph(links))


def test_a_comment_that_may_be_a_link_is_pointed_out(write_file, caplog):
    assert len(read_graph(write_file("ann,bob\n#trial,ann\nbob,cat\n"))) == 3
    assert "line 2 starts with #" in caplog.text
