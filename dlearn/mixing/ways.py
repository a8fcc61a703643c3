"""The ways of messages, for each of which a layer with a memory keeps a row."""

import numpy as np
from scipy import sparse

from dlearn.topology.network import Network


class Ways:
    """What has a row: each agent or, where a receiver may miss a message, each one-way link."""

    def __init__(self, network: Network) -> None:
        self._n, self.per_link = network.n, not network.static
        self.senders = np.arange(network.n)
        if self.per_link:
            ever = sum(graph.links.matrix(np.ones(len(graph.links))) for graph in network.graphs)
            receivers, senders = sparse.coo_array(ever).nonzero()
            self._keys = np.sort(
                (senders.astype(np.int64) * self._n + receivers)[senders != receivers]
            )
            self.senders, self._receivers = np.divmod(self._keys, self._n)

    def sent_by(self, agents: range) -> np.ndarray:
        """The numbers of these agents' ways, which follow each other."""
        return np.arange(*np.searchsorted(self.senders, [agents.start, agents.stop]))

    def opposite(self) -> np.ndarray:
        """For each one-way link of an undirected network, the number of the one that leads back."""
        return np.searchsorted(self._keys, self._receivers * self._n + self.senders)

    def weights(self, matrix: sparse.csr_array) -> np.ndarray:
        """The entry of W for each one-way link."""
        return matrix[self._receivers, self.senders] if len(self._keys) else np.zeros(0)

    def disagreement(self, weights: sparse.csr_array) -> sparse.csr_array:
        """I − W, with a column for each way: what leaves its sender, and reaches others."""
        if not self.per_link:
            return sparse.csr_array(sparse.eye_array(self._n) - weights)
        return self._between_ends(self.weights(weights))

    def reach(self, network: Network) -> sparse.csr_array:
        """Nonzero wherever `disagreement` can ever be."""
        if self.per_link:
            return self._between_ends(np.ones(len(self._keys)))
        return self.disagreement(network.weights(0))

    def _between_ends(self, carried: np.ndarray) -> sparse.csr_array:
        used = np.flatnonzero(carried)
        agents = np.concatenate([self.senders[used], self._receivers[used]])
        values = np.concatenate([carried[used], -carried[used]])
        return sparse.csr_array((values, (agents, np.tile(used, 2))), (self._n, len(self._keys)))
