"""How often the notices about sites that disagree are false, and how many faults they find.

    python benchmarks/site_notices.py [FOLDER] [--show]

Each real table is split into sites by each of its own columns that has 2 to 12 values, so every
notice is about an honest difference. Then one fault at a time is put into one column of one site.
FOLDER may hold `a9a.xz` and `heart/`, a CSV file for each of the four UCI hospitals.
"""

import argparse
import io
import logging
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import datasets
from statsmodels import datasets as surveys

from dlearn.data import load
from dlearn.files.unpack import read_bytes
from dlearn.transport import Alone

MIN_ROWS = 20  # of a site
# Where each of Adult's 14 columns starts among the 123 features of a9a
A9A_STARTS = [0, 5, 13, 18, 34, 39, 46, 60, 66, 71, 73, 75, 77, 82, 123]
SURVEYS = {
    "anes96": "vote",
    "fair": "affairs",
    "grunfeld": "invest",
    "macrodata": "realgdp",
    "modechoice": "choice",
    "randhie": "mdvis",
}
FAULTS = {
    "x 2.2, as pounds": lambda column: column * 2.2,
    "x 10": lambda column: column * 10,
    "/ 38.67, as mmol/L": lambda column: column / 38.67,
    "x 1000": lambda column: column * 1000,
    "0 throughout": lambda column: column * 0,
    "1 and 2 for 0 and 1": lambda column: column + 1,
    "other words": lambda column: "other " + column,
}


class Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


def tables(folder: Path | None) -> Iterator[tuple[str, pd.DataFrame, str]]:
    """Each with its name and its target."""
    for name in ("breast_cancer", "diabetes", "digits", "iris", "wine"):
        frame = getattr(datasets, f"load_{name}")(as_frame=True).frame
        yield name, frame, frame.columns[2] if name != "diabetes" else "target"
    for name, target in SURVEYS.items():
        yield name, getattr(surveys, name).load_pandas().data, target
    if folder is None:
        return
    files = sorted((folder / "heart").glob("*.csv"))
    heart = pd.concat([pd.read_csv(path).assign(hospital=path.stem) for path in files])
    heart.loc[heart.chol == 0, "chol"] = np.nan  # a real fault, which is no false notice
    yield "heart", heart.reset_index(drop=True), "disease"
    matrix, labels = datasets.load_svmlight_file(io.BytesIO(read_bytes(folder / "a9a.xz")))
    groups = [matrix[:, start:stop].toarray() for start, stop in pairwise(A9A_STARTS)]
    levels = [pd.Series(g.argmax(1)).map("level {}".format).where(g.any(1)) for g in groups]
    yield "a9a", pd.DataFrame({f"c{i}": x for i, x in enumerate(levels)}).assign(y=labels), "y"


def splits(name: str, frame: pd.DataFrame, target: str) -> Iterator[tuple[str, pd.DataFrame]]:
    for column in ["target"] if name == "digits" else frame.columns.drop(target):
        sizes = frame[column].value_counts()
        if 2 <= len(sizes) <= 12 and (sizes >= MIN_ROWS).sum() >= 2:
            yield column, frame[frame[column].isin(sizes.index[sizes >= MIN_ROWS])]


def notices(frame: pd.DataFrame, target: str, site: str) -> list[str]:
    handler, logger = Notices(), logging.getLogger("dlearn")
    logger.handlers, logger.propagate = [handler], False
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(Path(folder, "table"), index=False)
        data = {"name": "file", "path": f"{folder}/table", "target": target, "missing": "impute"}
        split = {"name": "column", "column": site}
        load(data | {"test_fraction": 0}, split, agents=None, task=None, seed=0, transport=Alone())
    return handler.texts


def suits(fault: str, column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return fault == "other words"
    if set(column.dropna()) == {0, 1}:
        return fault == "1 and 2 for 0 and 1"
    return column.nunique() > 12 and fault not in ("other words", "1 and 2 for 0 and 1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--show", action="store_true", help="print each false notice")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    planted, found, totals = Counter[str](), Counter[str](), Counter[str]()
    print("| table | splits | columns compared | false notices | of a missing code |\n|-|-|-|-|-|")
    for name, whole, target in tables(arguments.folder):
        counts, codes = Counter[str](), set()
        for site, frame in splits(name, whole, target):
            texts = notices(frame, target, site)
            codes |= {text.split("'")[1] for text in texts if "cell(s), used as" in text}
            false = [text for text in texts if "disagree" in text and "no value" not in text]
            counts.update(splits=1, columns=frame.shape[1] - 1, false=len(false))
            for text in false if arguments.show else ():
                print(f"    {name} by {site}: {text}")
            quiet = [
                c
                for c in frame.columns.drop(site)
                if not any(f"on column {c!r}" in x for x in texts)
            ]
            for fault, spoil in FAULTS.items():
                if columns := [column for column in quiet if suits(fault, frame[column])]:
                    column = str(rng.choice(columns))
                    here = frame[site] == rng.choice(frame[site].unique())
                    spoilt = spoil(frame[column]).where(here, frame[column])
                    texts = notices(frame.assign(**{column: spoilt}), target, site)
                    planted[fault] += 1
                    found[fault] += any(f"disagree on column {column!r}" in x for x in texts)
        counts["codes"] = len(codes)
        totals.update(counts)
        print(f"| {name} | {' | '.join(map(str, counts.values()))} |")
    print(f"| all | {' | '.join(map(str, totals.values()))} |\n\n| fault | found |\n|-|-|")
    for fault in FAULTS:
        print(f"| {fault} | {found[fault]} of {planted[fault]} |")


if __name__ == "__main__":
    main()
