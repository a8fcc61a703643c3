"""Reads the agents' features and targets, in whichever form they come, and checks them."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dlearn.errors import InputError
from dlearn.sparse import SparseRows

# Dense rows are held sparse if there are this many entries, and no more than this share of them
# differs from its column's usual value, as in standardised one-hot data.
MIN_ENTRIES, MAX_DENSITY = 2**20, 0.2
SAMPLED_ROWS = 255


def read_rows(
    features: Any, targets: Any, look_for_sparsity: bool
) -> tuple[Tensor | SparseRows, Tensor, Tensor]:
    """All rows and targets in float64, agent after agent, and the number that each agent holds."""
    parts, sizes = _read("features", features, ndim=2)
    target_parts, target_sizes = _read("targets", targets, ndim=1)
    if len(sizes) != len(target_sizes):
        raise InputError(f"got features for {len(sizes)} agents, targets for {len(target_sizes)}")
    if (sizes != target_sizes).any():
        agent = int((sizes != target_sizes).int().argmax())
        raise InputError(
            f"agent {agent} has {sizes[agent]} rows of features but {target_sizes[agent]} targets"
        )
    if sizes.min() == 0:
        raise InputError(f"agent {sizes.argmin()} has no rows: use fewer agents")
    rows, values = _join(parts, look_for_sparsity), torch.cat(target_parts)
    if isinstance(rows, SparseRows):
        sums = torch.from_numpy(rows.values.sum(axis=1) + rows.shift.sum())
    else:
        sums = rows.sum(1)
    _check_finite("features", sums, sizes)
    _check_finite("targets", values, sizes)
    return rows, values.to(sums.device), sizes


def read_offsets(offsets: Any, sizes: Tensor) -> Tensor:
    """One number for each row, in the form of the targets."""
    parts, own_sizes = _read("offsets", offsets, ndim=1)
    if own_sizes.tolist() != sizes.tolist():
        raise InputError("offsets must hold one number for each target, agent by agent")
    values = torch.cat(parts)
    _check_finite("offsets", values, sizes)
    return values


def _check_finite(name: str, per_row: Tensor, sizes: Tensor) -> None:
    finite = per_row.isfinite()
    if not finite.all():
        row = int(finite.int().argmin())
        agent = int(torch.searchsorted(sizes.cumsum(0), row, right=True))
        raise InputError(
            f"the {name} of agent {agent} are not finite in row {row - sizes[:agent].sum()}"
        )


def _read(name: str, arrays: Any, ndim: int) -> tuple[list[Any], Tensor]:
    """Parts that hold all rows in order, and how many of them each agent has."""
    form = "[rows, features]" if ndim == 2 else "[rows]"
    if sparse.issparse(arrays):
        raise InputError(f"{name} must hold one {form} array per agent: split the matrix by rows")
    try:
        is_stacked = isinstance(arrays, Tensor | np.ndarray) and arrays.ndim == ndim + 1
        if is_stacked and len(arrays) and not _is_sparse(arrays):
            stacked = _tensor(arrays)
            return [stacked.flatten(0, 1)], torch.full((len(stacked),), stacked.shape[1])
        parts = [_sparse(one) if ndim == 2 and _is_sparse(one) else _tensor(one) for one in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold one numeric {form} array per agent: {error}") from None
    if not parts:
        raise InputError(f"{name} must hold one {form} array per agent, and is empty")
    if ndim == 1:
        parts = [part[:, 0] if part.shape[1:] == (1,) else part for part in parts]
    for agent, part in enumerate(parts):
        if len(part.shape) != ndim or part.shape[1:] != parts[0].shape[1:]:
            first = f", and agent 0 has {list(parts[0].shape)}" if agent else ""
            raise InputError(
                f"{name} must hold one {form} array per agent, all of one width: "
                f"agent {agent} has shape {list(part.shape)}{first}"
            )
    return parts, torch.tensor([len(part) for part in parts])


def _join(parts: list[Any], look_for_sparsity: bool) -> Tensor | SparseRows:
    shift = next((part.shift for part in parts if isinstance(part, SparseRows)), None)
    if shift is None and look_for_sparsity:
        shift = _hidden_shift(parts)
    if shift is None:
        return parts[0] if len(parts) == 1 else torch.cat(parts)
    blocks = [
        part.values if isinstance(part, SparseRows) else _shifted(part.cpu().numpy(), shift)
        for part in parts
    ]
    joined = sparse.csr_array(sparse.vstack(blocks, format="csr"))
    joined.sum_duplicates()  # It is a copy, and a square of entries needs each of them whole.
    return SparseRows(joined, shift)


def _hidden_shift(parts: list[Tensor]) -> np.ndarray | None:
    """What would make dense rows mostly zero if it were added to each, if anything does."""
    if sum(part.numel() for part in parts) < MIN_ENTRIES or not parts[0].is_cpu:
        return None
    stride = max(sum(map(len, parts)) // SAMPLED_ROWS, 1)
    sample = torch.cat([part[::stride] for part in parts])
    usual = sample.median(0).values
    is_sparse = usual.isfinite().all() and (sample != usual).float().mean() <= MAX_DENSITY
    return -usual.numpy() if is_sparse else None


def _shifted(rows: np.ndarray, shift: np.ndarray) -> sparse.csr_array:
    """rows + shift, without a dense copy."""
    places = np.flatnonzero(rows != -shift)
    columns = (places % rows.shape[1]).astype(np.int32)
    starts = np.searchsorted(places, np.arange(len(rows) + 1) * rows.shape[1])
    return sparse.csr_array((rows.ravel()[places] + shift[columns], columns, starts), rows.shape)


def _is_sparse(array: Any) -> bool:
    if isinstance(array, Tensor):
        return array.layout != torch.strided
    return isinstance(array, SparseRows) or sparse.issparse(array)


def _sparse(array: Any) -> SparseRows:
    if isinstance(array, SparseRows):
        return array
    if len(array.shape) != 2:
        raise ValueError(f"got a sparse one of shape {list(array.shape)}")
    if isinstance(array, Tensor):
        entries = array.detach().cpu().to_sparse_coo().coalesce()
        places = tuple(entries.indices().numpy())
        array = sparse.coo_array((entries.values().double().numpy(), places), entries.shape)
    if array.format in ("csr", "csc", "bsr"):  # SciPy builds these without a look at the indices.
        type(array)((array.data, array.indices, array.indptr), array.shape).check_format()
    return SparseRows(sparse.csr_array(array, dtype=np.float64), np.zeros(array.shape[1]))


def _tensor(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().double().contiguous()
    return torch.from_numpy(np.require(array, np.float64, ["C", "W"]))
