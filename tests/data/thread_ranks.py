"""Loading on several ranks. Each is a thread here, and they share only their messages."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import torch

from dlearn.data import load
from dlearn.transport import Alone, Transport


class ThreadRanks(Alone):
    totals, gather = Transport.totals, Transport.gather

    def __init__(self, rank, board, barrier, names=None):
        Transport.__init__(self, rank, len(board))
        self.board, self.barrier, self.names, self.sent = board, barrier, names, []
        self.between_sites = names is not None

    def name_of(self, rank):
        return self.names[rank] if self.names else super().name_of(rank)

    def gather_bytes(self, payload):
        self.board[self.rank] = payload
        self.sent.append(json.dumps(json.loads(payload), ensure_ascii=False))
        self.barrier.wait()
        payloads = list(self.board)
        self.barrier.wait()
        return payloads

    def sum(self, values):
        return torch.tensor(self.gather(values.tolist()), dtype=values.dtype).sum(0)


def run_job(settings, partition=None, sites=None, **keywords):
    """Each rank's data set or error, given each rank's data settings; and what each rank sent."""
    board, barrier = [None] * len(settings), threading.Barrier(len(settings), timeout=60)
    group = [ThreadRanks(rank, board, barrier, sites) for rank in range(len(settings))]
    keywords = {"agents": None, "task": None, "seed": 0, "nodes": sites, **keywords}
    with ThreadPoolExecutor(len(group)) as pool:
        jobs = [
            pool.submit(load, data, partition or {"name": "iid"}, transport=ranks, **keywords)
            for data, ranks in zip(settings, group, strict=True)
        ]
    return [job.exception() or job.result() for job in jobs], [ranks.sent for ranks in group]


def table(path, **settings):
    return {"name": "file", "path": path, "target": "label", **settings}
