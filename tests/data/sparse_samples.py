"""Sparse tables that are made by arithmetic alone, so they are the same everywhere."""

import io

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file

ROWS, WIDTH = 600, 500


def matrix(rows=ROWS):
    """Five nonzeros a row. One feature is never used, and the last is a time in seconds."""
    index = np.arange(rows)
    features = np.zeros((rows, WIDTH))
    for factor in (1, 7, 31, 101):
        features[index, index * factor % (WIDTH - 2)] = (index * factor % 13 - 6.5) / 4
    features[:, -1] = 1.7e9 + index % 17
    return features, (index % 3 == 0).astype(int)


def libsvm(features, labels, zero_based=False):
    content = io.BytesIO()
    finite = np.nan_to_num(features, nan=-777)  # scikit-learn will not write a NaN
    dump_svmlight_file(finite, labels, content, zero_based=zero_based)
    return content.getvalue().replace(b":-777", b":nan")


def visits(rows=ROWS):
    """Two text columns with many categories, and two of numbers, with a -0.0 among them."""
    index = np.arange(rows)
    return pd.DataFrame(
        {
            "town": [f"t{i * 7 % 200:03}" for i in index],
            "dose": -(index % 5 / 2),
            "ward": [f"w{i % 41:02}" for i in index],
            "time": 1.7e9 + index % 17,
            "label": np.where(index % 3 == 0, "yes", "no"),
        }
    )


def write_all(folder):
    """The settings for one data set of each kind."""
    features, labels = matrix()
    features[5, 3] = np.nan
    (folder / "one.svm").write_bytes(libsvm(features, labels))
    (folder / "sites").mkdir()
    for site in range(3):
        content = libsvm(features[site::3], labels[site::3])
        (folder / "sites" / f"{site}.svm").write_bytes(content)
    frame = visits()
    frame.loc[4, "town"] = None
    frame.loc[9, "dose"] = None
    frame.to_csv(folder / "visits.csv", index=False)
    kinds = {
        "libsvm": {"path": "one.svm", "missing": "impute"},
        "roles": {"path": "one.svm", "missing": "drop", "exclude": ["x2"], "categorical": ["x9"]},
        "folder": {"path": "sites", "missing": "impute"},
        "one-hot": {"path": "visits.csv", "target": "label", "missing": "impute"},
    }
    return {kind: {**data, "path": str(folder / data["path"])} for kind, data in kinds.items()}
