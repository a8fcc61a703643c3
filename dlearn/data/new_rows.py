"""New rows, encoded the way that a run encoded its training rows."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dlearn.data.limits import check_size
from dlearn.data.preprocessing import Preprocessing
from dlearn.data.tables import known
from dlearn.data.tables.bad_cells import count_bad_cells, quote_malformed, refuse_bad_cells
from dlearn.data.tables.encode import Values
from dlearn.data.tables.formats import read_table
from dlearn.data.tables.matrix import Encoder
from dlearn.data.tables.numbered import span_of
from dlearn.data.tables.table import Options
from dlearn.errors import InputError
from dlearn.files.output import listing
from dlearn.sparse import SparseRows

log = logging.getLogger(__name__)

REMEDY = "Correct it, or pass --missing=impute to use the training rows' mean"


def read_rows(
    path: Path, preprocessing: Preprocessing, settings: Mapping[str, Any]
) -> tuple[Sequence[int | str], Tensor | SparseRows, Tensor | None]:
    """Where each row came from; its features, not standardised, uint8 for images; its offset."""
    schema = preprocessing.schema
    if schema.image_shape is not None:
        from dlearn.data.images.folder import list_images, read_images

        if not path.exists():
            raise InputError(f"there is no image or folder {path}")
        paths = list_images(path) if path.is_dir() else [path]
        width = int(np.prod(schema.image_shape))
        check_size(path, len(paths), width, "predict in parts", images=True)
        images = torch.from_numpy(read_images(paths, schema.image_shape))
        return [str(image) for image in paths], images, None

    names = [column.name for column in schema.columns]
    text = [column.name for column in schema.columns if column.categories is not None]
    options = replace(Options.from_settings(settings, names, text), usual_decimal=schema.decimal)
    table = read_table(path, replace(options, missing_values=schema.missing_values))
    known.check_columns(table, schema, span_of(names))
    offsets = None
    if schema.offset is not None:
        column = Values.numbers([table], schema.offset)
        refuse_bad_cells([table], [column], "Correct it, since an offset is never imputed")
        offsets = torch.tensor(column.data)
    # Read literally, since NA may be one of the run's categories.
    parts = known.read_columns(table, schema.columns, literal=text)
    impute = settings["missing"] == "impute" if settings.get("missing") else schema.impute
    for cause, count in known.new_categories(table, parts, schema.columns):
        if not impute:
            raise InputError(f"{cause}. {REMEDY}")
        log.warning(f"{cause}; {count:,} such cell(s) were imputed")
    if not impute:
        refuse_bad_cells([table], parts, REMEDY)
    elif faulty := count_bad_cells(parts):
        quote_malformed([table], parts)
        log.warning(f"Imputed the bad cells of {listing(faulty)} with the training rows' mean")
    encoder = Encoder(parts, schema.columns)
    as_sparse = encoder.suits_sparse(len(table.rows), encoder.count_nonzeros())
    features = encoder.build(as_sparse, path, "predict in parts")
    preprocessing.impute(features)
    if isinstance(features, np.ndarray):
        return table.rows.tolist(), torch.from_numpy(features), offsets
    return table.rows.tolist(), SparseRows(features, np.zeros(features.shape[1])), offsets
