"""Graphs as networkx, SciPy, Pajek, Gephi, d3 and the public collections write them."""

import copy
import io
import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dlearn import Topology
from dlearn.data.agents import line_up
from dlearn.errors import InputError
from dlearn.topology.files import arrays, load, read_graph

PAIRS = [(0, 1), (0, 2), (0, 4), (1, 2), (2, 3), (3, 4)]
HOUSE = nx.Graph(PAIRS)
FROM_ONE = nx.relabel_nodes(HOUSE, lambda node: node + 1)
TOWNS = ["Bern", "Köln", "New York", "Oslo", "Rome"]
NAMED = nx.relabel_nodes(HOUSE, dict(enumerate(TOWNS)))
GRID = nx.grid_2d_graph(2, 3)
A = nx.to_numpy_array(HOUSE, range(5))
W = np.eye(5) - (np.diag(A.sum(0)) - A) / 4


def saved(writer, *arguments, **options):
    stream = io.BytesIO()
    writer(stream, *arguments, **options)
    return stream.getvalue()


def written(writer, graph, **options):
    return saved(lambda stream: writer(graph, stream, **options))


def links(line="{} {}\n", first=0):
    return "".join(line.format(u + first, v + first) for u, v in PAIRS)


def mtx(matrix, **options):
    return saved(scipy.io.mmwrite, matrix, **options)


def node_link(nodes, key="links", spell=int):
    ends = [{"source": spell(u), "target": spell(v)} for u, v in PAIRS]
    return json.dumps({"nodes": nodes, key: ends})


def gml(labels, first=0):
    nodes = "".join(f'node [ id {first + i} label "{label}" ]\n' for i, label in enumerate(labels))
    return f"graph [\n{nodes}{links('edge [ source {} target {} ]', first)}]"


VERTICES = "*Vertices 5\n" + "".join(f'{i + 1} "{town}" 0.1 0.2\n' for i, town in enumerate(TOWNS))
BANNER = "%%MatrixMarket matrix coordinate pattern symmetric\n"
GEXF = written(nx.write_gexf, NAMED).decode()
FORMS = {
    "counts": ("5 6\n" + links(), HOUSE),
    "counts from one": ("5 6\n" + links(first=1), FROM_ONE),
    "links, then nodes": ("6 5\n" + links(), HOUSE),
    "counts above weights": ("5 6\n" + links("{} {} 0.5\n"), HOUSE),
    "counts of links listed twice": ("5 6\n" + links("{0} {1}\n{1} {0}\n"), HOUSE),
    "one count": ("5\n" + links(), HOUSE),
    "stacked counts": ("5\n6\n" + links(), HOUSE),
    "rows, columns and entries": ("5 5 6\n" + links(first=1), FROM_ONE),
    "size above a matrix": (b"5\n" + saved(np.savetxt, A), HOUSE),
    "savetxt header": ("# weight source target\n" + links("7 {} {}\n"), HOUSE),
    "prose above links": ("# from here to\n" + links("{} {} 7\n"), HOUSE),
    "snap": ("# Nodes: 5 Edges: 6\n# FromNodeId\tToNodeId\n" + links("{}\t{}\n"), HOUSE),
    "konect with times": ("% sym positive\n% 6 5 5\n" + links("{} {} 1 1300\n", 1), FROM_ONE),
    "konect bipartite": ("% bip unweighted\n1 1\n1 2\n2 2\n", nx.Graph([(1, 3), (1, 4), (2, 4)])),
    "colons in names": (links("AS: {},AS: {}\n"), nx.relabel_nodes(HOUSE, "AS: {}".format)),
    "printed pairs": (links("({}, {})\n"), HOUSE),
    "printed names": ("\n".join(map(str, NAMED.edges)), NAMED),
    "attributes after commas": (written(nx.write_edgelist, NAMED, delimiter=","), NAMED),
    "tuples": (written(nx.write_edgelist, GRID), GRID),
    "tuples between commas": (written(nx.write_edgelist, GRID, delimiter=",", data=False), GRID),
    "adjlist": (written(nx.write_adjlist, HOUSE), HOUSE),
    "adjlist of tuples": (written(nx.write_adjlist, GRID), GRID),
    "adjlist with commas": (written(nx.write_adjlist, NAMED, delimiter=","), NAMED),
    "colons": ("".join(f"{u}: {', '.join(NAMED[u])}\n" for u in NAMED), NAMED),
    "all neighbours": ("".join(f"{u} {(u + 1) % 6} {(u - 1) % 6}\n" for u in range(6)), None),
    "mtx pattern": (mtx(sparse.coo_matrix(A), field="pattern"), FROM_ONE),
    "mtx integer general": (mtx(sparse.coo_matrix(A.astype(int)), symmetry="general"), FROM_ONE),
    "mtx of one triangle": (mtx(sparse.coo_matrix(np.triu(A))), FROM_ONE),
    "mtx stiffness": (mtx(sparse.coo_matrix(4.5 * np.eye(5) - A / 3)), FROM_ONE),
    "mtx skew": (mtx(sparse.coo_matrix(np.triu(A) - np.tril(A))), FROM_ONE),
    "mtx hermitian": (mtx(sparse.coo_matrix(1j * (np.triu(A) - np.tril(A)))), FROM_ONE),
    "mtx array": (mtx(A), FROM_ONE),
    "mtx skew array": (mtx(1j * (np.triu(A) - np.tril(A)), symmetry="skew-symmetric"), FROM_ONE),
    "mtx with one percent": (BANNER[1:] + "5 5 6 \n\n" + links("{1} {0}\n", 1)[:-1], FROM_ONE),
    "npy": (saved(np.save, A.astype(bool)), HOUSE),
    "npy of pairs": (saved(np.save, PAIRS), HOUSE),
    "npy edge index": (saved(np.save, np.array(PAIRS).T), HOUSE),
    "npz": (saved(np.savez, A=A, positions=np.ones((5, 2))), HOUSE),
    "sparse npz": (saved(sparse.save_npz, sparse.csr_matrix(A)), HOUSE),
    "mat": (saved(scipy.io.savemat, {"G": A, "n": 5}), HOUSE),
    "logical mat": (saved(scipy.io.savemat, {"G": sparse.csc_matrix(A > 0)}), HOUSE),
    "suitesparse mat": (
        saved(scipy.io.savemat, {"Problem": {"name": "x", "A": sparse.csc_matrix(A), "id": 1}}),
        HOUSE,
    ),
    "pajek": (written(nx.write_pajek, NAMED), NAMED),
    "pajek without arcs": (f"% c\n*Network x\n{VERTICES}*Arcs\n*Edges\n{links(first=1)}", NAMED),
    "pajek without names": ("*vertices 5\n*edges\n" + links(first=1), FROM_ONE),
    "pajek lists": (VERTICES + "*Edgeslist\n1 2 3 5\n3 2 4\n4 5\n*Partition x\n1\n", NAMED),
    "gexf": (GEXF, NAMED),
    "gexf 1.3": (GEXF.replace("www.gexf.net/1.2draft", "gexf.net/1.3"), NAMED),
    "networkx json": (node_link([{"id": i} for i in range(5)], "edges"), HOUSE),
    "d3 by id": (node_link([{"id": town} for town in TOWNS], spell=TOWNS.__getitem__), NAMED),
    "d3 by place": (node_link([{"name": town} for town in TOWNS]), NAMED),
    "ids, linked by place": (node_link([{"id": i + 1} for i in range(5)]), FROM_ONE),
    "json with 0.0 for 0": (node_link([{"name": town} for town in TOWNS], spell=float), NAMED),
    "gml with hard spaces": (gml(TOWNS).replace(" ", "\xa0"), NAMED),
    "json matrix": (json.dumps(A.tolist()), HOUSE),
}


def spelt(graph):
    return set(map(str, graph)), {
        frozenset(map(str, link)) for link in graph.edges if len({*link}) > 1
    }


@pytest.mark.parametrize("form", FORMS)
def test_forms(write_file, form):
    content, expected = FORMS[form]
    graph = read_graph(write_file(content))
    assert not graph.is_directed()
    assert spelt(graph) == spelt(expected or nx.cycle_graph(6))


def test_an_unmarked_adjacency_list_needs_its_name_or_the_setting(write_file):
    content = "\n".join(nx.generate_adjlist(HOUSE))
    with pytest.raises(InputError, match=r"topology\.format=adjlist"):
        read_graph(write_file(content))
    assert spelt(read_graph(write_file(content), format="adjlist")) == spelt(HOUSE)
    assert spelt(read_graph(write_file(content, "house.adjlist"))) == spelt(HOUSE)


@pytest.mark.parametrize(
    ("content", "directed"),
    [
        ("*Vertices 3\n*Edges\n1 2\n*Arcs\n2 3\n3 1\n", False),
        ("*Vertices 3\n*Arcslist\n1 2\n2 1 3\n3 1\n", False),
        ("*Vertices 3\n*Matrix\n0 1 0\n1 0 0.5\n1 0.0 0\n", False),
        (BANNER.replace("symmetric", "general") + "3 3 4\n1 2\n2 1\n2 3\n3 1\n", True),
        (json.dumps(nx.node_link_data(nx.DiGraph(["12", "21", "23", "31"]))), False),
    ],
)
def test_direction_is_kept(write_file, content, directed):
    graph = read_graph(write_file(content), directed=directed)
    assert set(graph.edges) == {(1, 2), (2, 1), (2, 3), (3, 1)}


@pytest.mark.parametrize("most", [2, 100])
@pytest.mark.parametrize(
    "content",
    [saved(np.save, W), mtx(sparse.coo_matrix(W)), saved(sparse.save_npz, sparse.csr_matrix(W))],
)
def test_stored_weights_are_used(write_file, monkeypatch, content, most):
    monkeypatch.setattr(arrays, "MAX_BALANCED", most)
    np.testing.assert_array_equal(Topology.from_file(write_file(content)).matrix(), W)


@pytest.mark.parametrize(
    ("content", "format", "nodes", "notice"),
    [
        ("5 6\n" + links(), None, 5, "'5 6' is taken to count"),
        ("3 2\n0 1\n1 2\n", "edges", 4, "'3 2' is read as a link"),
        ("3 2\n1 2\n1 3\n", None, 3, "'3 2' is read as a link"),
        ("9 6\n" + links(), None, 7, "'9 6' is read as a link"),
        ("% asym unweighted\n" + links(), None, 5, "calls itself directed"),
        (mtx(sparse.coo_matrix(np.triu(A))), None, 5, "taken to run both ways"),
        ("a,b\nb,c\nc,a.\na,c\n", None, 4, "differ only in a trailing dot"),
        ("a,b\nb,c\nc,ａ\na,c\n", None, 4, "differ only in the form"),
        ("id,x,y\n1,5,6\n2,6,7\n3,7,8\n4,8,5\n", None, 4, "not as coordinates"),
    ],
)
def test_guesses_get_a_notice(write_file, caplog, content, format, nodes, notice):
    assert len(read_graph(write_file(content), format=format)) == nodes
    assert notice in caplog.text


TWINS = ["Oslo", "Bern", "None", "None", "Lima"]


@pytest.mark.parametrize(
    "content",
    [
        gml(TWINS),
        node_link([{"id": i, "label": label} for i, label in enumerate(TWINS)]),
        node_link([{"name": label} for label in TWINS]),
    ],
)
def test_a_repeated_label_misplaces_no_agent(write_file, caplog, content):
    graph = load(write_file(content))
    assert "several nodes have the label 'None'" in caplog.text
    assert nx.utils.edges_equal(graph.edges, HOUSE.edges)  # unnamed agents follow the ids
    nodes = copy.deepcopy(sorted(graph))
    with pytest.raises(InputError, match=r"Only in the graph: 'None \(2\)', 'None \(3\)'"):
        line_up(["Oslo", "Bern", "Rome", "Quito", "Lima"], nodes)
    names = ["Oslo", "Bern", "None (2)", "None (3)", "Lima"]
    assert line_up(sorted(names), nodes) == names


def test_pajek_keeps_nodes_of_one_label_apart(write_file):
    graph = read_graph(write_file(VERTICES.replace("Rome", "Oslo") + "*Edges\n" + links(first=1)))
    assert list(map(str, graph))[3:] == ["Oslo (4)", "Oslo (5)"]


def test_the_largest_component(write_file, caplog):
    path = write_file("a b\nx y\ny z\n")
    with pytest.raises(InputError, match=r"topology\.largest_component=true to keep only 3"):
        load(path)
    graph = load(path, largest_component=True)
    assert sorted(graph.edges) == [("x", "y"), ("y", "z")]
    assert "3 of 5 nodes, and dropping 'a', 'b'" in caplog.text
    with pytest.raises(InputError, match="Only in the data: 'a', 'b'"):
        line_up("abxyz", sorted(graph))


def test_the_largest_component_of_ties_arcs_and_weights(write_file):
    def keep(content, **options):
        return load(write_file(content), largest_component=True, **options)

    assert sorted(keep("x y\na b\nm n\n")) == ["a", "b"]
    assert sorted(keep("0 1\n1 2\n2 3\n3 1\n3 4\n", directed=True)) == [1, 2, 3]
    matrix, nodes = keep(",c,a,b\nc,0.75,0,0.25\na,0,1,0\nb,0.25,0,0.75\n")
    assert (matrix.tolist(), nodes) == ([[0.75, 0.25], [0.25, 0.75]], ["b", "c"])
    with pytest.raises(InputError, match="sends weight to the rest"):
        keep("0.5 0.25 0\n0.5 0.5 0\n0 0.25 1\n", directed=True)
    with pytest.raises(InputError, match=r"reach every other\.$"):
        keep("0 -> 1\n1 -> 2\n2 -> 3\n")


def test_the_command_trains_on_the_largest_component(command, write_file):
    graph = ["topology=file", f"topology.path={write_file(links() + '8 9')}"]
    assert "topology.largest_component=true" in command(*graph, code=1).err
    run = command(*graph, "topology.largest_component=true")
    assert "5 agents" in run.out + run.err


def damaged_npz(**changes):
    parts = {"format": "csr", "shape": (2, 2), "data": [1], "indices": [1], "indptr": [0, 1, 1]}
    return saved(np.savez, **{**parts, **changes})


FAULTS = {
    "DOT": "/* ring */\nstrict digraph G {\n 0 -> 1;\n}\n",
    "parts of a tuple": "[0, 1]\n[1, 2]\n[2, 3]\n[3, 0]\n",
    "DIMACS": "c ring\np edge 2 1\ne 1 2\n",
    "METIS": "4 4\n2 4\n1 3\n2 4\n1 3\n",
    "TSPLIB": "NAME: x\nNODE_COORD_SECTION\n1 2 3\n",
    "multiline": written(nx.write_multiline_adjlist, HOUSE),
    "coordinates": "1 26.0 17.0\n2 13.0 23.5\n3 6.5 15.0\n4 29.0 7.0\n5 20.5 3.0\n",
    "list of coordinates": "town,lat,lon\nOslo,60,11\nRome,42,12\nBern,47,7\nLima,-12,-77\n",
    "looks like a list of coordinates": saved(np.save, np.random.default_rng(0).random((9, 2))),
    "ARFF": "@relation r\n@attribute a real\n@data\n1\n",
    "starts with <html>": "<!DOCTYPE html>\n<html></html>",
    "entities": GEXF.replace("<gexf", '<!DOCTYPE g [<!ENTITY a "b">]><gexf'),
    "links to 'Bonn'": GEXF.replace('source="Bern"', 'source="Bonn"'),
    "links to '4'": node_link([{"id": i} for i in range(4)]),
    "links to '0'": "*Vertices 5\n*Edges\n" + links(),
    "node_link_data": '{"elements": []}',
    "repeated or empty node name 'a'": node_link([{"id": name} for name in "aabcd"]),
    "cannot be read as JSON": '{"nodes": [',
    "claims 99,999,999,999 nodes": "*Vertices 99999999999\n",
    "claims 1,000,000,000 nodes": BANNER + "1000000000 1000000000 1\n2 1\n",
    "claims 2,000,000,000 nodes": damaged_npz(shape=(2 * 10**9,) * 2),
    "cannot be read as an npz": damaged_npz(indices=[10**6]),
    "announces 9,000,000,000 entries, but has 1": BANNER + "5 5 9000000000\n2 1\n",
    "cannot be read as a Matrix Market": BANNER + "2 2 1\n3 1\n",
    "'2 1 0,5' is not": BANNER.replace("pattern", "real") + "2 2 1\n2 1 0,5\n",
    r"shape \(5, 4\)": mtx(sparse.coo_matrix(A[:, :4])),
    "name the graph's A": saved(np.savez, one=A, other=A),
    "Python objects": saved(np.save, np.array([[{}, {}]] * 2)),
    "not finite": saved(np.save, A * np.nan),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(write_file, message):
    with pytest.raises(InputError, match=message):
        read_graph(write_file(FAULTS[message]))
