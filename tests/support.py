"""Small problems and loops that several test files share."""

import copy
import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import torch
from torch import nn

from dlearn import DGD, EXTRA, NIDS, ATCDIGing, DIGing, PushDIGing, Topology

ROOT = Path(__file__).resolve().parents[1]
ALGORITHMS = [ATCDIGing, DIGing, PushDIGing, DGD, EXTRA, NIDS]
EXACT = [algorithm for algorithm in ALGORITHMS if algorithm is not DGD]


def networks(n):
    """One of each kind of topology."""
    lopsided = nx.cycle_graph(n, nx.DiGraph)
    lopsided.add_edges_from([(0, 2), (0, 3)])
    halves = [nx.Graph((i, i + 1) for i in range(start, n - 1, 2)) for start in (0, 1)]
    return {
        "ring": Topology.ring(n),
        "star": Topology.star(n, "lazy_metropolis"),
        "complete": Topology.complete(n),
        "accelerated": Topology.path(n).accelerated(),
        "sequence": Topology.sequence(halves),
        "failing": Topology.ring(n).with_link_failures(0.5, seed=1),
        "sleeping": Topology.complete(n).with_sleeping_agents(0.4, seed=2),
        "one_peer": Topology.one_peer_exponential(n),
        "directed": Topology(lopsided),
        "directed_failing": Topology(lopsided).with_link_failures(0.2),
    }


def supported(n):
    """(algorithm, kind of network) for each pair that must work."""
    kinds = list(networks(n))
    allowed = {PushDIGing: kinds, EXTRA: kinds[:4], NIDS: kinds[:4]}
    return [(one, kind) for one in ALGORITHMS for kind in allowed.get(one, kinds[:8])]


def steps_for(algorithm, n, size=0.05):
    return [size] * n if algorithm is EXTRA else np.linspace(0.6 * size, 1.4 * size, n).tolist()


def small_network(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()


def copies(model, n):
    return [copy.deepcopy(model) for _ in range(n)]


def batch(agent):
    generator = torch.Generator().manual_seed(agent)
    inputs = torch.randn(8, 3, dtype=torch.float64, generator=generator)
    return inputs, inputs.sum(1, keepdim=True) + agent


def backward(models, first=0):
    for agent, model in enumerate(models, start=first):
        inputs, targets = batch(agent)
        ((model(inputs) - targets).square().mean() / 2).backward()


def train(models, optimizer, count, first=0):
    for _ in range(count):
        optimizer.zero_grad()
        backward(models, first)
        optimizer.step()


def rows(models):
    return torch.stack([torch.cat([p.detach().flatten() for p in m.parameters()]) for m in models])


def assert_near(actual, expected, tolerance=1e-12):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=tolerance)


def summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((folder / "summary.json").read_text(), parse_constant=refuse)


def weights(folder):
    state = torch.load(folder / "model.pt", weights_only=True)
    return torch.cat([tensor.flatten().double() for tensor in state.values()])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(**variables):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    env = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    env["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    return {**env, **{name: str(value) for name, value in variables.items()}}


@contextmanager
def started(*arguments, cwd=ROOT, **variables):
    """A Python process on loopback that does not outlive the test."""
    env = environment(**variables)
    command = [sys.executable, *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=cwd, env=env, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


def finish(process, code=0):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == code, output
    return output


def finish_all(processes):
    return "".join(map(finish, processes))


def torchrun(ranks, *options):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node", ranks, *options]
    return [*launcher, "--master-addr", "127.0.0.1", "--master-port", free_port()]


@contextmanager
def sent_messages():
    """The (peer, tensor) pairs that this process hands to torch.distributed."""
    sent, send = [], torch.distributed.ProcessGroup.send

    def spy(group, tensors, peer, tag):
        sent.append((peer, *tensors))
        return send(group, tensors, peer, tag)

    with mock.patch.object(torch.distributed.ProcessGroup, "send", spy):
        yield sent
