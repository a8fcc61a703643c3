"""However a table is saved, it gives the same rows."""

import bz2
import gzip
import lzma
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from dlearn.data.tables import numerals
from dlearn.errors import InputError


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def with_income(frame, spell, **options):
    return csv(frame.assign(income=[spell(f"{v:,.2f}") for v in frame.income]), **options)


FORMS = {
    "clean": csv,
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "unmarked utf-16": lambda f: csv(f).encode("utf-16-be"),
    "cp1252": lambda f: csv(f).encode("cp1252"),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", csv(f)),
    "crlf": lambda f: csv(f).replace("\n", "\r\n"),
    "cr": lambda f: csv(f).replace("\n", "\r"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "thousands": lambda f: with_income(f, str),
    "german": lambda f: with_income(f, lambda s: s.translate({44: 46, 46: 44}) + " €", sep=";"),
    "french": lambda f: with_income(f, lambda s: s.translate({44: 0x202F, 46: 44}), sep=";"),
    "spaces": lambda f: csv(f, sep=" "),
    "sep line": lambda f: "sep=|\n" + csv(f, sep="|"),
    "title": lambda f: "Patients, by site\nExported,2024\n\n" + csv(f),
    "title like the target": lambda f: "Label\n" + csv(f),
    "empty rows": lambda f: "\n" + csv(f).replace("\n", "\n,,,,\n \n", 4) + "\n\n",
    "joined files": lambda f: csv(f[:9]) + csv(f[9:]),
    "trailing delimiters": lambda f: csv(f).replace("\n", ",\n"),
    "stray spaces": lambda f: csv(f).replace(",", " , "),
    "letter case": lambda f: csv(f.rename(columns={"label": " LABEL", "site": "Site "})),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "bzip2": lambda f: bz2.compress(csv(f).encode()),
    "xz": lambda f: lzma.compress(csv(f).encode("utf-16")),
}
WRITERS = {
    "t.xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2, startcol=1),
    "t.parquet": lambda f, path: (
        f.astype({"site": "category"}).set_axis(f.age.values).to_parquet(path)
    ),
    "t.csv.zip": lambda f, path: f.to_csv(path, index=False),
}


@pytest.fixture
def check_patients(load_data, own_units, patients):
    def check(path):
        data = load_data(
            "file", "column", path=path, target="label", column="site", test_fraction=0
        )
        frame = patients.sort_values("site", kind="stable")
        expected = pd.get_dummies(frame[["age", "income", "größe"]], prefix_sep="=", dtype=float)
        assert data.feature_names == list(expected.columns)
        np.testing.assert_allclose(own_units(data), expected, atol=1e-9)
        assert [data.classes[index] for index in data.targets] == list(frame.label)
        assert dict(zip(data.agent_names, data.sizes, strict=True)) == dict(
            frame.site.value_counts()
        )

    return check


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(check_patients, patients, write_file, form):
    check_patients(write_file(FORMS[form](patients)))


@pytest.mark.parametrize("name", WRITERS)
def test_binary_formats(check_patients, patients, tmp_path, name):
    WRITERS[name](patients, tmp_path / name)
    check_patients(tmp_path / name)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1250", ["Kraków", "Łódź żółta"]),
        ("cp1251", ["Москва", "Новосибирск"]),
        ("cp932", ["さっぽろ", "東京タワー"]),
    ],
)
def test_legacy_code_pages_are_guessed_with_a_notice(
    load_data, write_file, caplog, encoding, words
):
    path = write_file(f"x,y\n1,{words[0]}\n2,{words[1]}\n".encode(encoding))
    assert load_data(path=path, target="y", agents=1).classes == words
    assert "data.encoding" in caplog.text
    assert load_data(path=path, target="y", agents=1, encoding=encoding).classes == words


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_files_of_different_widths(load_data, own_units, tmp_path, zero_based):
    features = np.array([[1.5, 0, 0], [0, 2, 0], [0, 0, 3], [4, 0, 1e-3]])
    for name, rows in [("a", slice(2)), ("b", slice(2, 4))]:
        dump_svmlight_file(features[rows], [1, -1], str(tmp_path / name), zero_based=zero_based)
    data = load_data(path=tmp_path, test_fraction=0)
    np.testing.assert_allclose(own_units(data), features, atol=1e-12)
    assert (data.classes, data.targets.tolist()) == (["-1", "1"], [1, 0, 1, 0])


def test_npz_with_agents(load_data, own_units, tmp_path):
    features = np.arange(8.0).reshape(4, 2) ** 2
    np.savez(tmp_path / "t.npz", X=features, y=[0.5, 1, 2, 3], site=list("bbaa"))
    data = load_data("file", "column", path=tmp_path / "t.npz", column="site", test_fraction=0)
    np.testing.assert_allclose(own_units(data), features[[2, 3, 0, 1]], atol=1e-12)
    assert data.targets.tolist() == [2, 3, 0.5, 1]


def test_npz_objects_are_never_unpickled(load_data, tmp_path):
    np.savez(tmp_path / "t.npz", X=np.ones((2, 2)), y=np.array([{}, {}]))
    with pytest.raises(InputError, match="Python objects"):
        load_data(path=tmp_path / "t.npz")


@pytest.mark.parametrize(
    ("content", "target", "names"),
    [
        ("5.1,3.5,a\n4.9,3,b\n4.7,3.2,a\n", 3, ["1", "2"]),
        ("400,410,kind\n0.1,0.2,a\n0.3,0.4,b\n0.5,0.6,a\n", "kind", ["400", "410"]),
        ("0,1,2\n0.1,0.2,1\n0.3,0.4,0\n0.5,0.6,1\n", 2, ["0", "1"]),
        (",x,spam\n0,0.5,spam\n1,0.7,ham\n2,0.1,ham\n", "spam", ["column 1", "x"]),
    ],
)
def test_unusual_headers_lose_no_row(load_data, write_file, content, target, names):
    data = load_data(path=write_file(content), target=target, agents=1, test_fraction=0)
    assert (data.feature_names, data.sizes) == (names, [3])


def test_ambiguous_numbers_need_the_setting(load_data, own_units, write_file):
    settings = {"path": write_file("x;y\n1.234;a\n2.500;b\n"), "target": "y", "agents": 1}
    with pytest.raises(
        InputError, match=r"row 2, column 'x': '1\.234' is ambiguous.*data\.decimal"
    ):
        load_data(**settings)
    assert own_units(load_data(**settings, decimal="comma"))[:, 0] == pytest.approx([1234, 2500])
    assert own_units(load_data(**settings, decimal="point"))[:, 0] == pytest.approx([1.234, 2.5])


def test_the_decimal_mark_may_first_show_late(load_data, own_units, write_file):
    path = write_file("x;z;y\n" + "1;2;a\n" * 400 + "1.234;0,5;b\n")
    data = load_data(path=path, target="y", agents=1, test_fraction=0)
    assert own_units(data)[-1] == pytest.approx([1234, 0.5])


def test_several_sheets_need_the_setting(load_data, patients, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        patients.to_excel(book, sheet_name="2023", index=False)
        patients[:20].to_excel(book, sheet_name="2024", index=False)
    settings = {"path": tmp_path / "t.xlsx", "target": "label", "test_fraction": 0}
    with pytest.raises(InputError, match=r"'2023', '2024'.*data\.sheet"):
        load_data(**settings)
    assert len(load_data(**settings, sheet=2024).targets) == 20


def test_a_missing_reader_names_its_extra(load_data, patients, tmp_path, monkeypatch):
    patients.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r'pip install "\.\[excel\]"'):
        load_data(path=tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *[("1,23,456.5", 123456.5), ("1'000", 1000), ("(12.5)", -12.5), ("−3", -3), ("7-", -7)],
        *[("-$4.50", -4.5), ("12.5%", 0.125), ("1e-3", 0.001)],
        *[(cell, np.nan) for cell in ("1,2,3", "0,123", "1.2.2024", "1_000", "12 34", "3-4", "$")],
    ],
)
def test_numerals(cell, value):
    np.testing.assert_equal(numerals.parse(cell, "."), value)
