"""From bytes to rows, and from users' text to output."""

import gzip

import pytest

from dlearn.errors import InputError
from dlearn.files import rows, unpack
from dlearn.files.output import csv_safe


def test_archives_are_measured_before_they_are_kept(write_file, tmp_path, monkeypatch):
    monkeypatch.setattr(unpack, "_TRUSTED_BYTES", 100)
    monkeypatch.setattr(unpack, "MAX_FILE_BYTES", 1000)
    write_file(gzip.compress(b"1" * 1000), "fits.gz")
    write_file(gzip.compress(b"1" * 1001), "large.gz")
    assert unpack.read_bytes(tmp_path / "fits.gz") == b"1" * 1000
    with pytest.raises(InputError, match="more than the limit"):
        unpack.read_bytes(tmp_path / "large.gz")


@pytest.mark.parametrize(
    ("line", "delimiter"),
    [('a, "b c",1', ","), ("a;b c ; 1", ";"), ('  a \t "b c"   1', " "), ("a\tb c\t1", "\t")],
)
def test_cells(line, delimiter):
    assert rows.split_cells([line], delimiter) == [["a", "b c", "1"]]


def test_csv_safe_defuses_formulas_only():
    for formula in ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx"]:
        assert csv_safe(formula) == "'" + formula
    for plain in ["-1", "+1.5", "a=b", ""]:
        assert csv_safe(plain) == plain
