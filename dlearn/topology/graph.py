"""One weighted graph: links, and the rule that weights them."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse

from dlearn.errors import InputError
from dlearn.topology.links import Links
from dlearn.topology.optimal import optimal_weights
from dlearn.topology.weights import RULES, Rule, fixed, out_degree

# A matrix given in float32 is this far from stochastic; its diagonal absorbs the difference.
ROUNDING = 1e-6
MAX_LISTED_COMPLETE = 5_000


class Graph:
    def __init__(self, links: Links, rule: Rule) -> None:
        self.n, self.directed = links.n, links.directed
        self._links, self.rule = links, rule

    @classmethod
    def weighted(cls, links: Links, weights: str) -> Graph:
        _check_rule(weights)
        if links.directed:
            if weights != "metropolis":
                raise InputError(
                    f"weights={weights!r} needs an undirected graph; a directed one is weighted "
                    "by out-degree, so leave weights unset"
                )
            return cls(links, out_degree)
        if weights == "optimal":
            return cls(links, partial(fixed, optimal_weights(links)))
        return cls(links, RULES[weights])

    @classmethod
    def from_matrix(cls, values: Any, directed: bool) -> Graph:
        matrix = _square_matrix(values)
        _check_sums(matrix, "column", directed)
        is_symmetric = abs(matrix - matrix.T).max() <= 1e-12
        entries = sparse.coo_array(matrix)
        links = Links.from_pairs(
            matrix.shape[0], np.column_stack([entries.col, entries.row]), not is_symmetric
        )
        weights = matrix[links.heads, links.tails] if len(links) else np.zeros(0)
        graph = cls(links, partial(fixed, weights))
        if not directed and not graph.doubly_stochastic:
            _check_sums(graph.matrix, "row", directed, tolerance=0)
        return graph

    @property
    def links(self) -> Links:
        return self._links

    @cached_property
    def weights(self) -> np.ndarray:
        return self.rule(self.links, np.ones(len(self.links)))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.links.matrix(self.weights)

    @cached_property
    def doubly_stochastic(self) -> bool:
        return not self.directed or bool(abs(self.matrix.sum(axis=1) - 1).max() <= 1e-12)


class CompleteGraph(Graph):
    """W = share·11ᵀ/n + (1 − share)·I. Its n²/2 links are listed only for those who ask."""

    def __init__(self, n: int, weights: str) -> None:
        _check_rule(weights)
        self.n, self.directed = n, False
        self.rule = RULES.get(weights, RULES["metropolis"])  # Metropolis is optimal here.
        self.share = n / (2 * (n - 1)) if weights == "lazy_metropolis" and n > 1 else 1.0

    @cached_property
    def links(self) -> Links:
        if self.n > MAX_LISTED_COMPLETE:
            raise InputError(
                f"a complete graph of more than {MAX_LISTED_COMPLETE} agents works only as a "
                "static graph in one process: use a sparse graph, such as 'exponential'"
            )
        tails, heads = np.triu_indices(self.n, 1)
        return Links(self.n, tails, heads, directed=False)


def _check_rule(weights: str) -> None:
    names = [*RULES, "optimal"]
    if weights not in names:
        raise InputError(f"weights must be one of {', '.join(names)}; got {weights!r}")


def _square_matrix(values: Any) -> sparse.csr_array:
    if isinstance(values, torch.Tensor):
        values = values.detach().to_dense().cpu().double().numpy()
    try:
        matrix = sparse.csr_array(
            values if sparse.issparse(values) else np.asarray(values, dtype=np.float64),
            dtype=np.float64,
            copy=True,
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"the weights must be a square matrix of numbers: {error}") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"the weight matrix must be square, got shape {matrix.shape}")
    matrix.eliminate_zeros()
    entries = sparse.coo_array(matrix)
    is_bad = ~np.isfinite(entries.data) | (entries.data < -1e-15)
    if is_bad.any():
        bad = is_bad.argmax()
        raise InputError(
            "the weights must be finite and non-negative, got "
            f"W[{entries.row[bad]}, {entries.col[bad]}] = {entries.data[bad]}"
        )
    return matrix


def _check_sums(
    matrix: sparse.csr_array, line: str, directed: bool, tolerance: float = ROUNDING
) -> None:
    sums = matrix.sum(axis=0 if line == "column" else 1)
    worst = int(abs(sums - 1).argmax())
    if abs(sums[worst] - 1) <= tolerance:
        return
    remedy = (
        "For Push-DIGing on column-stochastic weights, pass directed=True."
        if line == "row"
        else "Correct the weights, or give the graph and let dlearn weight it."
    )
    raise InputError(
        f"the weight matrix is not {'column' if directed else 'doubly'} stochastic: "
        f"{line} {worst} sums to {sums[worst]:.12g}, not 1. {remedy}"
    )
