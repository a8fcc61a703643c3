"""Data that needs no file: scikit-learn's bundled sets, synthetic data, and the paper's."""

from typing import Any

import numpy as np

from dlearn.data.chunks import row_chunks
from dlearn.data.dataset import USE_CLASSIFICATION, Request, Samples
from dlearn.data.limits import MAX_CLASSES, check_size
from dlearn.data.preprocessing import Column, Schema
from dlearn.errors import InputError, check_count, check_number

PAPER_UNKNOWNS = 3
PAPER_DISTANCE = 300.0
PAPER_NOISE = 0.1


def bundled(request: Request) -> Samples:
    from sklearn import datasets

    name = request.data["name"]
    request.require_task("regression" if name == "diabetes" else "classification")
    bunch = _diabetes() if name == "diabetes" else getattr(datasets, f"load_{name}")()
    classes = None if name == "diabetes" else [str(label) for label in bunch.target_names]
    return Samples(
        features=np.ascontiguousarray(bunch.data, dtype=np.float64),
        targets=bunch.target.astype(np.int64 if classes else np.float64),
        schema=Schema([Column(str(column)) for column in bunch.feature_names], classes=classes),
        agents=request.count_agents(),
    )


def synthetic(request: Request) -> Samples:
    """Gaussian rows, whose targets come from a linear model that differs between agents."""
    data, agents = request.data, request.count_agents()
    rows = check_count("data.rows", data["rows"])
    width = check_count("data.features", data["features"])
    condition = check_number("data.condition", data["condition"], low=1)
    heterogeneity = check_number("data.heterogeneity", data["heterogeneity"])
    noise = check_number("data.noise", data["noise"])
    classes = _count_classes(request)
    test_rows = round(agents * rows * request.test_fraction / (1 - request.test_fraction))
    total = agents * rows + test_rows
    remedy = "lower agents, data.rows, data.features or data.classes"
    check_size("data=synthetic", total, width, remedy)
    check_size("the agents' true models", agents * (classes or 1), width, remedy)

    rng = np.random.default_rng([request.seed, 2])
    common = rng.standard_normal((width, classes or 1))
    weights = rng.normal(common, heterogeneity, (agents, *common.shape))
    weights /= np.sqrt(width)
    owners = np.concatenate([np.repeat(np.arange(agents), rows), np.arange(test_rows) % agents])
    owners[agents * rows :].sort()
    features = rng.standard_normal((total, width))
    _correlate(features, agents * rows, condition)

    targets = np.empty(total, dtype=np.int64 if classes else np.float64)
    for part in row_chunks(weights, total):
        scores = np.einsum("rf,rfc->rc", features[part], weights[owners[part]])
        scores += noise * rng.standard_normal(scores.shape)
        targets[part] = scores.argmax(1) if classes else scores[:, 0]
    return Samples(
        features,
        targets,
        _numbered_schema(width, classes),
        agents,
        # Shuffling the rows would erase the differences between the agents.
        owners=owners if request.partition["name"] == "iid" else None,
        is_test=np.arange(total) >= agents * rows,
        recipe=repr([width, condition, heterogeneity, noise, rng.random()]),
    )


def paper(request: Request) -> Samples:
    """The Huber test: a unit-norm row per agent, and a solution far from the start."""
    request.require_task("regression")
    agents = check_count("with data=paper, agents", request.count_agents(), PAPER_UNKNOWNS)
    rng = np.random.default_rng([request.seed, 3])
    directions = rng.standard_normal((agents + 1, PAPER_UNKNOWNS))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    features, solution = directions[1:], PAPER_DISTANCE * directions[0]
    noise = PAPER_NOISE * rng.standard_normal(agents)
    # Noise that no weights can explain leaves the minimiser exactly at `solution`.
    noise -= features @ np.linalg.lstsq(features, noise, rcond=None)[0]
    return Samples(
        features,
        features @ solution + noise,
        _numbered_schema(PAPER_UNKNOWNS, None),
        agents,
        owners=np.arange(agents),
        is_test=np.zeros(agents, dtype=bool),
        standardise=False,
        recipe=repr(["paper", rng.random()]),
    )


def _diabetes() -> Any:
    """What `load_diabetes` gives, with the same bits under every version of scikit-learn."""
    from sklearn import datasets, preprocessing

    bunch = datasets.load_diabetes(scaled=False)
    # The values have four decimals, but older copies spell 4.804 as 4.803999999999999.
    bunch.data = preprocessing.scale(bunch.data.round(4)) / len(bunch.data) ** 0.5
    return bunch


def _count_classes(request: Request) -> int | None:
    classes = request.data.get("classes")
    if classes is None:
        return 2 if request.task == "classification" else None
    if request.task == "regression":
        raise InputError(f"data.classes={classes} makes classes: unset it, or {USE_CLASSIFICATION}")
    if check_count("data.classes", classes, 2) > MAX_CLASSES:
        raise InputError(f"data.classes={classes} is too many: the limit is {MAX_CLASSES:,}")
    return int(classes)


def _correlate(features: np.ndarray, training_rows: int, condition: float) -> None:
    """Give white rows a covariance with this condition number, in place.

    The covariance is circulant, so its diagonal is constant and standardising leaves its condition
    number alone. With more rows than features, the training rows have that covariance exactly.
    """
    width = features.shape[1]
    gains = np.geomspace(1, condition**-0.5, width // 2 + 1)
    gains /= np.sqrt(np.fft.irfft(gains**2, width)[0])

    def colour(rows: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(rows) * gains, width)

    transform = None
    if training_rows > width:
        training = features[:training_rows]
        features -= training.mean(0)
        factor = np.linalg.cholesky(training.T @ training / training_rows)
        transform = colour(np.linalg.inv(factor).T)
    for part in row_chunks(features):
        features[part] = colour(features[part]) if transform is None else features[part] @ transform


def _numbered_schema(features: int, classes: int | None) -> Schema:
    return Schema(
        [Column(f"x{number}") for number in range(1, features + 1)],
        classes=None if classes is None else [str(label) for label in range(classes)],
    )


SOURCES = {
    "breast_cancer": bundled,
    "diabetes": bundled,
    "digits": bundled,
    "synthetic": synthetic,
    "paper": paper,
}
