"""Your own loss: a Poisson regression on counts that eight clinics keep to themselves."""

import torch

from dlearn import FastATCDIGing, Topology, problems, solve

torch.manual_seed(0)
truth = torch.tensor([0.5, -0.3, 0.0, 1.0])  # the last is the intercept
clinics = []
for clinic in range(8):
    features = torch.cat([torch.randn(500, 3) + clinic / 8, torch.ones(500, 1)], dim=1)
    clinics.append((features, torch.poisson((features @ truth).exp())))


def poisson_loss(w, features, counts):
    scores = features @ w
    return (scores.exp() - counts * scores).mean()


problem = problems.Custom(poisson_loss, clinics, dimension=4, l2=1e-4)
result = solve(problem, Topology.ring(8), algorithm=FastATCDIGing)
print(result.status, "after", result.steps, "steps:", result.x.mean(0).numpy().round(2))
