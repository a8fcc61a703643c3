"""A user's subclass may keep whatever a torch optimizer can."""

import torch
from support import assert_near, copies, rows, small_network, train

from dlearn import ATCDIGing, DIGing, Topology, solve
from dlearn.problems import Ridge

RING = Topology.ring(4)
FEATURES = torch.randn(4, 9, 3, generator=torch.Generator().manual_seed(0))


class Smoothed(ATCDIGing):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._step, self.beta, self.mixing = 0, 0.5, "lazy"

    def step(self, closure=None):
        for p in self.param_groups[0]["params"]:
            p.grad = p.grad + self.beta * self.state[p].get("last", 0)
            self.state[p]["last"] = p.grad.clone()
        return super().step(closure)

    def update(self, x, g, lr, state):
        y = self.mix(state["y"] - state["last g"] + g, previous=True) if state else g
        state.update({"y": y, "last g": g, "norm": g.norm()})
        return self.mix(x - lr * y)


def test_state_of_its_own_survives_a_resume():
    models = copies(small_network(), 4)
    optimizer = Smoothed(models, RING, 0.02)
    train(models, optimizer, 4)
    fresh = [small_network() for _ in models]
    resumed = Smoothed(fresh, RING, 0.02)
    for twin, model in zip(fresh, models, strict=True):
        twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(optimizer.state_dict())
    train(models, optimizer, 4)
    train(fresh, resumed, 4)
    assert rows(fresh).equal(rows(models))
    assert solve(Ridge(FEATURES, FEATURES.sum(2)), RING, algorithm=Smoothed).status == "converged"


def test_a_plain_number_in_the_state():
    class Counting(ATCDIGing):
        def update(self, x, g, lr, state):
            x = super().update(x, g, lr, state)
            state["count"] = state.get("count", 0) + 1
            return x

    models = copies(small_network(), 4)
    train(models, optimizer := Counting(models, RING, 0.02), 4)
    assert optimizer.state["algorithm"]["count"] == 4


def test_descend_applies_l1_also_to_a_move():
    class Sparse(DIGing):
        accepts_l1 = True

    problem = Ridge(FEATURES, FEATURES[..., 0], l1=0.1)
    lazy = Topology.from_matrix((RING.matrix() + torch.eye(4)) / 2)  # It swings on other graphs.
    assert_near(solve(problem, lazy, algorithm=Sparse).x[0], problem.optimum(), 1e-6)
