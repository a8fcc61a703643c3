"""Limits on input, checked before the memory is taken."""

from dlearn.errors import InputError

MAX_AGENTS = 1_000_000
MAX_FEATURES = 100_000
MAX_SPARSE_FEATURES = 2_000_000
MAX_CATEGORIES = 10_000
MAX_CLASSES = 1_000
MAX_VALUES = 500_000_000  # rows x features: 4 GB in float64
MAX_NONZEROS = 200_000_000  # of sparse rows: 2.4 GB with their indices
MAX_PIXELS = 80_000_000  # of one image, before it is resized
FEWER = "keep fewer columns or rows"


def check_size(
    source: object, rows: int, features: int, remedy: str = FEWER, images: bool = False
) -> None:
    """Refuse a dense feature matrix that is past the limits."""
    if features > MAX_FEATURES and not images:
        raise InputError(
            f"{source} has {features:,} features, and the limit is {MAX_FEATURES:,}: {remedy}"
        )
    if rows * features > MAX_VALUES:
        raise InputError(
            f"{source} has {rows:,} rows of {features:,} features, and the limit is "
            f"{MAX_VALUES:,} values in all: {remedy}"
        )


def check_sparse_size(source: object, nonzeros: int, features: int, remedy: str = FEWER) -> None:
    """Refuse a sparse feature matrix that is past the limits."""
    for count, limit, what in [
        (features, MAX_SPARSE_FEATURES, "features"),
        (nonzeros, MAX_NONZEROS, "nonzero values"),
    ]:
        if count > limit:
            raise InputError(f"{source} has {count:,} {what}, and the limit is {limit:,}: {remedy}")
