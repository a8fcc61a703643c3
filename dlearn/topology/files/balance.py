"""Repairs a weight matrix that was typed to a few decimals."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from dlearn.errors import InputError

log = logging.getLogger(__name__)

EXACT = 1e-14
# Rounding explains an imbalance of one last digit per entry, kept within these bounds.
LEAST_SLACK, MOST_SLACK = 1e-3, 0.05


def balance(path: Path, typed: np.ndarray, directed: bool) -> np.ndarray:
    """Undo the rounding in a weight matrix, since the least imbalance would bias the answer."""
    digits = next((d for d in range(8) if np.abs(typed - typed.round(d)).max() < EXACT), 8)
    fault = {}
    for axis, kind in enumerate(["column", "row"]):
        slack = np.clip(np.count_nonzero(typed, axis) * 10.0**-digits, LEAST_SLACK, MOST_SLACK)
        sums = typed.sum(axis)
        off = np.flatnonzero(np.abs(sums - 1) > slack + EXACT)
        if len(off):
            fault[kind] = f"{kind} {off[0] + 1} sums to {sums[off[0]]:.6g}"
    weights = None if fault else _doubly_stochastic(typed)
    if weights is None and directed and "column" not in fault:
        weights = typed / typed.sum(0)
    if weights is None:
        cause = fault.get("column") or fault.get("row") or "no small change keeps its zeros"
        remedy = {
            "row": "set topology.directed=true to use it with algorithm=push_diging",
            "column": "transpose it for topology.directed=true",
        }.get(" and ".join(fault), "correct it")
        raise InputError(
            f"{path} is not a doubly stochastic weight matrix, even allowing for rounding: "
            f"{cause}. Either {remedy}, or set topology.format=adjacency to use only its links"
        )
    change = np.abs(weights - typed).max()
    if change > EXACT:
        log.warning(f"{path}: the weights were changed by at most {change:.2g} to sum exactly to 1")
    return weights


def _doubly_stochastic(typed: np.ndarray) -> np.ndarray | None:
    """Add |w_ij|·(r_i + c_j) to each weight, so that rows and columns sum to one; or None."""
    n, size = len(typed), sparse.csr_array(np.abs(typed))
    system = sparse.block_array(
        [[sparse.diags_array(size.sum(1)), size], [size.T, sparse.diags_array(size.sum(0))]]
    )
    system = (system + 1e-12 * sparse.eye_array(2 * n)).tocsr()  # r + t, c - t would do as well
    weights, symmetric = typed, (typed == typed.T).all()
    for _ in range(6):
        deficit = 1 - np.concatenate([weights.sum(1), weights.sum(0)])
        if np.abs(deficit).max() <= EXACT:
            return weights if (np.abs(weights - typed) <= np.abs(typed) / 2).all() else None
        shift, _ = cg(system, deficit, rtol=1e-8, atol=EXACT / 10)
        weights = weights + np.abs(typed) * (shift[:n, None] + shift[n:])
        if symmetric:
            weights = (weights + weights.T) / 2
    return None
