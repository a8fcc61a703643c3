"""Tables as NumPy, R, MATLAB, Weka and the UCI repository write them."""

import io
import pickle
import struct
import tarfile

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dlearn.data.tables.formats import read_table
from dlearn.data.tables.table import Options
from dlearn.errors import InputError

VALUES = np.array([[1.5, 20, 0.25], [2.5, 0, 0.75], [0, 40, 1.25], [4.5, 10, 2.75]])
X, Y = VALUES[:, :2], VALUES[:, 2]


def saved(writer, *arguments, **options):
    stream = io.BytesIO()
    writer(stream, *arguments, **options)
    return stream.getvalue()


def savetxt(header, **options):
    return saved(np.savetxt, VALUES, header=header, **options)


def savemat(**variables):
    return saved(scipy.io.savemat, variables)


def labelled(header, line):
    return header + "".join(line.format(i + 1, *row) for i, row in enumerate(VALUES))


def cell_array(*words):
    return np.array(words, dtype=object)[:, None]


@pytest.fixture
def read(write_file, tmp_path):
    def call(content, *expected, name="table"):
        write_file(content, name)
        return read_table(tmp_path / name, Options(expected=expected))

    return call


def shown(table):
    return {n: [table[n].show(row) for row in range(len(table.rows))] for n in table.names}


ARFF = "% made up\n\n@RELATION r\n@attribute a REAL\n@Attribute 'b' integer\n@attribute y numeric\n"
NAMED = {
    "savetxt": savetxt("a b y"),
    "savetxt with commas": savetxt("a,b,y", delimiter=","),
    "savetxt with tabs": savetxt("a\tb\ty", delimiter="\t"),
    "commas above spaces": savetxt("a, b, y"),
    "spaces above commas": savetxt("a b y", delimiter=","),
    "comments round the header": savetxt("made by a script of mine\na b y\nall in metres"),
    "no space after the mark": savetxt("a b y", comments="#"),
    "percent": savetxt("a b y", comments="% "),
    "comment above a header": labelled("# y in metres\na b y\n", "{1} {2} {3}\n"),
    "write.table": labelled('"a" "b" "y"\n', '"{0}7" {1} {2} {3}\n'),
    "write.table with commas": labelled('"a","b","y"\n', '"car {0}",{1},{2},{3}\n'),
    "write.table without quotes": labelled("a\tb\ty\n", "{0}\t{1}\t{2}\t{3}\n"),
    "aligned with a tab": labelled("a     b\ty\n", "{1}   {2}\t{3}\n"),
    "spaces and a tab": labelled("a y\tb\n", "{1} {3}\t{2}\n"),
    "title above savetxt": b"Report\n" + savetxt("a,b,y", delimiter=","),
    "a doubled tab": labelled("a\tb\ty\n", "{1}\t{2}\t{3}\n").replace("\t0.0", "\t\t0.0"),
    "arff": labelled(ARFF + "@data\n% rows\n", "{1}, {2}, {3}\n\n"),
    "arff with tabs": labelled(ARFF + "@DATA\n", "{1}\t{2}\t{3}\n").encode("utf-16"),
    "keel": labelled(ARFF + "@inputs a, b\n@outputs y\n@data\n", "{1},{2},{3}\n"),
    "mat with names": savemat(X=X, y=Y, feature_names=cell_array("a", "b")),
}


@pytest.mark.parametrize("form", NAMED)
def test_names_stay_above_their_columns(load_data, own_units, write_file, form):
    data = load_data(path=write_file(NAMED[form]), target="y", agents=1, test_fraction=0)
    assert data.feature_names == ["a", "b"]
    np.testing.assert_allclose(own_units(data), X, atol=1e-12)
    np.testing.assert_allclose(data.targets, Y)


def test_row_names_or_a_trailing_separator_is_not_guessed_in_silence(read, caplog):
    assert shown(read(labelled("n\ta\n", "{0}\t{2}\t\n")))["n"] == ["1", "2", "3", "4"]
    assert "'n' is taken to name the first column" in caplog.text
    caplog.clear()
    assert read(labelled("a,b\n", "{1},{2},\n")).names == ["a", "b"]
    assert not caplog.text


ARRAYS = {
    "npy": (saved(np.save, VALUES), "x3"),
    "big-endian npy": (saved(np.save, np.asfortranarray(VALUES, ">f8")), "x3"),
    "mat": (savemat(X=X, Y=Y[:, None]), None),
    "mat with a row of targets": (savemat(fea=X, gnd=Y), None),
    "mat with rows as columns": (savemat(X=X.T, y=Y), None),
    "compressed mat": (saved(scipy.io.savemat, {"X": X, "y": Y}, do_compression=True), None),
    "mat with one matrix": (savemat(measurements=VALUES), "x3"),
    "mat with a struct": (savemat(set={"X": X, "y": Y}), None),
    "mat version 4": (saved(scipy.io.savemat, {"X": X, "y": Y}, format="4"), None),
    "sparse mat": (savemat(X=sparse.csc_matrix(X), y=Y), None),
    "sparse mat with rows as columns": (savemat(X=sparse.csc_matrix(X.T), y=Y), None),
    "sparse npz": (saved(sparse.save_npz, sparse.csr_matrix(VALUES)), "x3"),
    "matrix market": (saved(scipy.io.mmwrite, sparse.coo_matrix(VALUES)), "x3"),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_arrays(load_data, own_units, write_file, form):
    content, target = ARRAYS[form]
    path = write_file(content, "table.mat")
    data = load_data(path=path, target=target, agents=1, test_fraction=0)
    assert list(data.feature_names) == ["x1", "x2"]
    np.testing.assert_allclose(own_units(data), X, atol=1e-12)
    np.testing.assert_array_equal(data.targets, Y)


def test_a_sparse_matrix_stays_sparse(read):
    matrix = sparse.csc_matrix(([1.0], ([9_999], [199_999])))
    assert read(savemat(X=matrix, y=np.ones(10_000))).matrix.nnz == 1


@pytest.mark.parametrize("labels", [cell_array("ja", "nö", "ja", "nö"), ["ja", "nö", "ja", "nö"]])
def test_matlab_labels(load_data, write_file, labels):
    data = load_data(path=write_file(savemat(X=X, y=labels)), agents=1, test_fraction=0)
    assert (data.classes, data.targets.tolist()) == (["ja", "nö"], [0, 1, 0, 1])


def test_arff_quotes_strings_and_accents(read):
    table = read(
        '@relation r\n@attribute "the size" numeric\n@attribute note string\n'
        "@attribute 'town\\'s name'{Köln,'New York, NY'}\n@data\n"
        "1,plain,Köln\n?,'it\\'s','New York, NY'\n3,\"o'er, \\\"x\\\"\",\"New York, NY\"\n"
    )
    assert shown(table) == {
        "the size": ["1", "", "3"],
        "note": ["plain", "it's", 'o\'er, "x"'],
        "town's name": ["Köln", "New York, NY", "New York, NY"],
    }
    assert table.rows.tolist() == [6, 7, 8]


def test_arff_labels_are_categories_even_as_numbers(load_data, write_file):
    path = write_file("@relation r\n@attribute a {1,2,3}\n@attribute y {0,1}\n@data\n1,0\n3,1\n")
    data = load_data(path=path, target="y", agents=1, test_fraction=0)
    assert (data.feature_names, data.classes) == (["a=1", "a=3"], ["0", "1"])


@pytest.mark.parametrize("header", ["# of rooms,y", "#,y", "#id,y", "% fat,y", "<DATE>,y", "[m],y"])
def test_a_mark_that_belongs_to_a_name_stays(read, header):
    assert read(f"{header}\n3,4\n5,6\n", "y").names == header.split(",")


def test_a_model_trained_on_a_marked_name_still_finds_it(read):
    assert read(savetxt("a,b,y", delimiter=","), "# a", "b").names == ["# a", "b", "y"]


@pytest.mark.parametrize(
    "comment", ["my small table", "made by a script of mine", "two words", "4 by 3"]
)
def test_a_comment_is_no_header(read, comment):
    table = read(savetxt(comment), "3")
    assert (table.names, table.numbers("3").tolist()) == (["1", "2", "3"], Y.tolist())


def test_words_without_a_header(read):
    assert shown(read("e,s,s\np,s,x\ne,x,s\n", "1"))["1"] == ["e", "p", "e"]
    joined = "kind,cap\ne,s\nkind,cap\np,x\n"
    assert shown(read(joined, "misspelt")) == {"kind": ["e", "p"], "cap": ["s", "x"]}


def test_aligned_columns_before_a_quoted_name(read):
    table = read('18.0   8   ?  \t"a b"\n9.5    4   1.5\t"c d e"\n7.0    6   2.5\t"f"\n', "1")
    assert [cells[1] for cells in shown(table).values()] == ["9.5", "4", "1.5", "c d e"]


def test_spaces_inside_tabbed_cells_stay(read):
    assert shown(read("1 234\ta b\n5 678\tc d\n", "2"))["2"] == ["a b", "c d"]


@pytest.mark.parametrize(
    ("rows", "target", "notice"),
    [
        ("1.5,>9K\n2.5,>9K.\n3.5,low\n", 2, "only in a trailing dot, and they are kept apart"),
        ("".join(f"{842302 + 977 * (i * 7 % 9)},{i % 2}\n" for i in range(10)), 2, "a row id"),
        ("".join(f"{i * i},{i % 2}\n" for i in range(3, 10)), 2, "a row id"),
        ('"a" "y"\n"1" 5.5 0\n"2" 2.5 1\n', "y", "taken for row names"),
    ],
)
def test_doubts_get_a_notice(load_data, write_file, caplog, rows, target, notice):
    load_data(path=write_file(rows), target=target, agents=1, test_fraction=0)
    assert notice in caplog.text


def test_ages_are_no_id(load_data, write_file, caplog):
    rows = "".join(f"{age},{age % 2}\n" for age in (39, 50, 38, 53, 28, 37))
    load_data(path=write_file(rows), target=2, agents=1)
    assert "row id" not in caplog.text


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w:bz2") as archive:
        archive.addfile(tarfile.TarInfo("set/out.set"))


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
FAULTS = {
    "more cells than the header": "a,y\n1.5,2,3\n2.5,3,4\n0.5,4,5\n",
    "row 2 has more cells": "id,y\n1,2,3\n2,3,4\n3,4,5\n",
    "3 names for 2 columns": "sepal length y\n1.5 0\n2.5 1\n",
    r"two columns named 's'.*data\.header=0": "e,s,s\np,x,x\n",
    "sparse ARFF": ARFF + "@data\n{0 1, 2 3}\n",
    "row 8 has 6 cells for 3": ARFF + "@data\n1,2,3,4,5,6\n",
    "row 9 has 4 cells for 3": ARFF + "@data\n1,2,3\n1,2,3,4\n",
    "row 8 does not fit.*'2": ARFF + "@data\n1,'2,3\n1,2',3\n",
    "then a line @data": ARFF,
    "row 5 does not fit.*grün value not in": "@relation r\n@attribute y {a}\n@data\na\ngrün\na\n",
    "faulty @attribute line.*size real": "@relation r\n@attribute the size real\n@data\n1\n",
    "a table in each cell": "@relation r\n@attribute bag relational\n@data\n1\n",
    "MATLAB 7.3.*-v7": b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM",
    "cannot be read as a MATLAB file.*cut short": savemat(X=X, y=Y)[:-20],
    # SciPy itself crashes on an unknown type of element.
    "or is damaged": savemat(X=X).replace(struct.pack("<ii", 9, 64), struct.pack("<ii", 99, 64)),
    "such as a table": savemat(T=scipy.io.matlab.MatlabObject(np.zeros(1, [("a", "f8")]), "table")),
    "one value for each of 4 rows": savemat(X=X, y=Y[:3]),
    "name the array of features X": savemat(one=X, other=X),
    "neither real numbers nor text": savemat(X=X * 1j, y=Y),
    "not as large as it claims": savemat(X=X).replace(
        struct.pack("<ii", 4, 2), struct.pack("<ii", 9**9, 9**9)
    ),
    "Python objects": saved(np.save, np.array([{}, {}])),
    "its array claims": saved(np.lib.format.write_array_header_1_0, HUGE),
    "holds no table": saved(sparse.save_npz, sparse.coo_matrix(([1], ([10**9], [1])))),
    "a pickle": pickle.dumps(VALUES),
    "HDF5": b"\x89HDF\r\n\x1a\n\0",
    "is JSON": '[{"a": 1, "y": 2}]',
    "XML or HTML": "<!DOCTYPE html>\n<html></html>",
    "archive of 'set/out.set': unpack it": saved(tar),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(read, message):
    with pytest.raises(InputError, match=message):
        read(FAULTS[message], "y")
