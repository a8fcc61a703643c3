"""Reading a table by the columns that training had: for test rows and for predictions."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from dlearn.data.preprocessing import Column, Schema
from dlearn.data.tables import numbered
from dlearn.data.tables.block import Block
from dlearn.data.tables.encode import Values
from dlearn.data.tables.table import Table
from dlearn.errors import InputError
from dlearn.files.names import name_key
from dlearn.files.output import listing

log = logging.getLogger(__name__)


def check_columns(table: Table, schema: Schema, span: range, unused: Collection[str] = ()) -> None:
    """Refuse a table that lacks features, and point out what it adds to those and the `unused`.

    `span` is the range of the training data's numbered features.
    """
    names = [column.name for column in schema.columns]
    names += [] if schema.offset is None else [schema.offset]
    absent = [name for name in names if not table.has(name)]
    if absent:
        by_position = all(name.isdecimal() for name in [*names, schema.target])
        placeholder = ". Keep every column in its place, the target's too" if by_position else ""
        raise InputError(
            f"{table.path} lacks the model's columns {listing(absent)}. "
            f"Its columns are {listing(table.all_names, 40)}{placeholder}"
        )
    if table.open_ended:
        numbered.check_against_training(table.path, table.numbered, span)
    expected = {name_key(name) for name in [*names, schema.target, *unused]}
    others = [name for name in table.all_names if name_key(name) not in expected]
    if others:
        log.info(f"{table.path}: the model does not use {listing(others)}")


def read_columns(
    table: Table, columns: Sequence[Column], literal: Collection[str]
) -> list[Values | Block]:
    """The table's cells for these columns. In the `literal` ones, NA is a category too."""
    parts: list[Values | Block] = []
    in_matrix = []
    for column in columns:
        if column.categories is not None:
            parts.append(Values.text([table], column.name, literal=column.name in literal))
        elif name_key(column.name) in table.columns:
            parts.append(Values.numbers([table], column.name))
        else:
            in_matrix.append(column.name)
    if in_matrix:
        parts.append(Block.of([table], in_matrix))
    return parts


def new_categories(
    table: Table, parts: Sequence[Values | Block], columns: Sequence[Column]
) -> Iterator[tuple[str, int]]:
    """For each column with categories that training lacked: its first such cell, and how many."""
    categories = {c.name: c.categories for c in columns if c.categories is not None}
    for values in parts:
        if isinstance(values, Block) or values.name not in categories:
            continue
        new = ~values.bad & (values.positions(categories[values.name]) < 0)
        if new.any():
            row = int(new.argmax())
            cause = (
                f"{table.place(row, values.name)}: {table[values.name].show(row)!r} is none of "
                f"the training categories, {listing(categories[values.name])}"
            )
            yield cause, int(np.count_nonzero(new))
