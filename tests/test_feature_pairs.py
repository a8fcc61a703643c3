"""The table of features in the docs is true. Pairs that need ranks run in loop_checks.py."""

import pytest
from feature_pairs import PAIRS, REFUSED, check, needs_ranks
from support import ROOT


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if not needs_ranks(pair)], ids=" + ".join)
def test_a_pair_works_or_is_refused(pair):
    check(pair)


def test_the_docs_show_the_same_pairs():
    lines = (ROOT / "docs" / "combinations.md").read_text().splitlines()
    header, _, *table = [line.strip("| ").split(" | ") for line in lines if line.startswith("|")]
    columns = [name.strip("`") for name in header]
    cells = {
        frozenset([row[0].strip("`"), column]): cell
        for row in table
        for column, cell in zip(columns[1:], row[1:], strict=False)
        if cell != "–"
    }
    for pair in PAIRS:
        if pair[1] in columns:
            assert cells[frozenset(pair)].startswith("no" if pair in REFUSED else "yes"), pair
        else:  # The text below the table has these.
            assert (pair in REFUSED) == (pair in [("l1", "Newton"), ("Newton", "directed")])
