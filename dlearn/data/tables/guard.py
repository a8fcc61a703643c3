"""The guards that keep a small site's rows at home."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from dlearn.data.dataset import Request
from dlearn.data.tables.advice import exclusion
from dlearn.data.tables.encode import Values
from dlearn.data.tables.origins import Origins
from dlearn.errors import InputError, check_count
from dlearn.files.output import listing

log = logging.getLogger(__name__)


class Guard:
    """Checks rows before anything about them leaves the process. Where nothing does, it is idle."""

    def __init__(self, request: Request, crossing: bool) -> None:
        self.min_rows = check_count("data.min_rows", request.data.get("min_rows", 10), 0)
        self.min_count = check_count("data.min_count", request.data.get("min_count", 3), 0)
        self.crossing, self.refuses = crossing, request.guarded

    def check_rows(self, counts: dict[str, int], kind: str) -> None:
        """`counts` are by site."""
        small = [name for name, count in counts.items() if count < self.min_rows]
        if small:
            more = f" (so have {listing(small[1:])})" if small[1:] else ""
            self._breach(
                f"{small[0]!r} has {counts[small[0]]} {kind}, fewer than data.min_rows="
                f"{self.min_rows}{more}, so its sums say much about each of them",
                "Leave the site out, or lower data.min_rows",
            )

    def check_sites(self, columns: list[Values], origins: Origins) -> None:
        training = origins.count(~origins.is_test)
        self.check_rows(dict(zip(origins.own_names, training, strict=True)), "training row(s)")
        for column in columns:
            self.check_levels(column, origins, f"Set {exclusion(column.name)}, merge categories")
        numbers = [column for column in columns if column.labels is None]
        if self.crossing and self.refuses:
            exposed = [one.name for one in numbers if self._singles_out(one, origins)]
            if exposed:
                log.warning(
                    f"In {listing(exposed)}, fewer than data.min_count={self.min_count} of a "
                    "site's rows differ from the rest, so its sums may point to a person. Numbers "
                    "are not refused: leave them out with data.exclude, or list them in "
                    "data.categorical"
                )

    def check_test_rows(self, count: int) -> None:
        if self.crossing and self.refuses and 0 < count < self.min_count:
            log.warning(
                f"There are only {count} test row(s) here, fewer than data.min_count="
                f"{self.min_count}, so their score may point to a person"
            )

    def _singles_out(self, column: Values, origins: Origins) -> bool:
        """As a 0/1 column with a single 1 does, or one that is empty but for a single cell."""
        trains = ~origins.is_test
        rows = pd.DataFrame({"site": origins.codes[trains], "value": column.data[trains]})
        counts = rows.value_counts(dropna=False).groupby("site")
        return bool((counts.sum() - counts.max()).between(1, self.min_count - 1).any())

    def check_levels(self, column: Values, origins: Origins, remedy: str) -> None:
        """Labels go out for all rows, and sums for the training rows, so both are counted."""
        if not self.crossing or not column.labels:
            return
        pairs = origins.codes * len(column.labels) + column.data
        for kind, rows in [("", ~column.bad), ("training ", ~column.bad & ~origins.is_test)]:
            found, counts = np.unique(pairs[rows], return_counts=True)
            sites, codes = np.divmod(found[counts < self.min_count], len(column.labels))
            if len(sites):
                rare = [column.labels[code] for code in codes[sites == sites[0]]]
                self._breach(
                    f"{origins.names[sites[0]]!r} has {listing(rare, 5)} in column "
                    f"{column.name!r} in fewer than data.min_count={self.min_count} {kind}rows, so "
                    "what it shares may point to a person",
                    f"{remedy}, or lower data.min_count",
                )
                return

    def _breach(self, cause: str, remedy: str) -> None:
        if self.crossing and self.refuses:
            raise InputError(f"site {cause}. It refuses to take part. {remedy}")
        if self.crossing:
            log.warning(f"Site {cause}. {remedy}. With guarded=true it would refuse")
