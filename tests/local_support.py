"""Least squares on five unlike agents, for the tests of local steps."""

import numpy as np
import torch

from dlearn import LocalDIGing

N = 5
_generator = np.random.default_rng(0)
A = _generator.normal(size=(N, 8, 3))
B = _generator.normal(size=(N, 8)) + 2 * np.arange(N)[:, None]
START = _generator.normal(size=(N, 3))
LR, COUNTS = [0.05, 0.1, 0.04, 0.08, 0.06], [4, 1, 6, 3, 5]


def gradient(x, held=slice(None)):
    return np.einsum("nmd,nm->nd", A[held], np.einsum("nmd,nd->nm", A[held], x) - B[held]) / 8


def optimum(agents=slice(None)):
    return np.linalg.lstsq(A[agents].reshape(-1, 3), B[agents].flatten())[0]


class Agents:
    """The parameters of the agents `held`, with their optimizer."""

    def __init__(self, topology, held=range(N), lr=LR, **options):
        self.held, self.own = list(held), [torch.tensor(START[i], requires_grad=True) for i in held]
        options = {"local_steps": COUNTS, **options}
        self.optimizer = LocalDIGing([[own] for own in self.own], topology, lr, **options)

    @property
    def x(self):
        return np.stack([own.detach().numpy() for own in self.own])

    def train(self, steps, sign=1):
        for _ in range(steps):
            for own, g in zip(self.own, gradient(self.x, self.held), strict=True):
                own.grad = torch.tensor(sign * g)
            self.optimizer.step()
        return self.x

    def train_until(self, exchanges):
        while self.optimizer.exchanges < exchanges:
            self.train(1 if self.optimizer.local_steps else 3)
            if not self.optimizer.local_steps:
                self.optimizer.exchange()
        return self.x

    def answer(self):
        self.optimizer.exchange(last=True)
        return self.x

    def save(self):
        return self.x, self.optimizer.state_dict()

    def load(self, x, state):
        for own, row in zip(self.own, x, strict=True):
            own.detach().copy_(torch.tensor(row))
        self.optimizer.load_state_dict(state)
        return self
