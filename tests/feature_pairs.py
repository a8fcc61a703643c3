"""Every pair of features either works or is refused. test_feature_pairs.py runs these.

"Works" means that the iterates are those of a list of models in one process without a break, and
that they reach the pooled optimum.
"""

import io
from itertools import combinations

import pytest
import torch
import torch.distributed as dist
from support import assert_near, batch, copies, rows
from torch import nn

from dlearn import AgentStack, ATCDIGing, FastATCDIGing, FastNIDS, Topology

N = 4
# These must change no iterate.
NEUTRAL = ("ranks", "resume", "AgentStack", "on_lost_rank")
FEATURES = (
    *("FastATCDIGing", "FastNIDS", "optimizer_class", "max_grad_norm", "compressed"),
    *("failing links", "accelerated", *NEUTRAL),
)
REFUSED = {
    ("FastATCDIGing", "optimizer_class"): "another optimizer",
    ("FastNIDS", "optimizer_class"): "another optimizer",
    ("FastNIDS", "max_grad_norm"): "no tracker",
    ("FastNIDS", "failing links"): "static",
    ("failing links", "accelerated"): "static",
}
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair != FEATURES[:2]]
INPUTS, TARGETS = map(torch.stack, zip(*map(batch, range(N)), strict=True))


def needs_ranks(pair):
    return "ranks" in pair or "on_lost_rank" in pair


def build(features, held):
    topology, algorithm, options = Topology.ring(N), ATCDIGing, {}
    if "accelerated" in features:
        topology = topology.accelerated()
    if "failing links" in features:
        topology = topology.with_link_failures(0.3)
    if "compressed" in features:
        topology = topology.compressed(8)
    for fast in (FastATCDIGing, FastNIDS):
        if fast.__name__ in features:
            algorithm, options["momentum"] = fast, 0.3
    if "optimizer_class" in features:
        options.update(optimizer_class=torch.optim.SGD, momentum=0.3, nesterov=True)
    if "max_grad_norm" in features:
        options["max_grad_norm"] = 1.0
    if "on_lost_rank" in features:
        options["on_lost_rank"] = "continue"
    torch.manual_seed(0)
    model = nn.Linear(3, 1).double()
    models = AgentStack(model, len(held)) if "AgentStack" in features else copies(model, len(held))
    return models, algorithm(models, topology, [0.1, 0.2, 0.15, 0.12], **options)


def run(features, steps):
    held = range(N)
    if needs_ranks(features):
        held = [range(1), range(1, N)][dist.get_rank()]
    models, optimizer = build(features, held)
    for step in range(steps):
        if step == 5 and "resume" in features:
            optimizer.consolidate_state_dict()
            file = io.BytesIO()
            torch.save(optimizer.state_dict(), file)
            saved = [file.getvalue()]
            if needs_ranks(features):
                dist.broadcast_object_list(saved, 0)
            models, optimizer = build(features, held)
            optimizer.load_state_dict(torch.load(io.BytesIO(saved[0]), weights_only=True))
        optimizer.zero_grad()
        if isinstance(models, AgentStack):
            outputs = models(INPUTS[held])
        else:
            outputs = torch.stack([m(x) for m, x in zip(models, INPUTS[held], strict=True)])
        ((outputs - TARGETS[held]).square().mean((1, 2)).sum() / 2).backward()
        optimizer.step()
    if isinstance(models, AgentStack):
        models = map(models.agent, range(len(held)))
    return rows(models), held


def check(features):
    if features in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[features]):
            run(features, 1)
        return
    without = [feature for feature in features if feature not in NEUTRAL]
    if len(without) < len(features):
        x, held = run(features, 12)
        assert_near(x, run(without, 12)[0][held])
        if "resume" in features:
            assert x.equal(run([one for one in features if one != "resume"], 12)[0])
    else:
        design = nn.functional.pad(INPUTS.flatten(0, 1), (0, 1), value=1)
        best = torch.linalg.lstsq(design, TARGETS.flatten(0, 1)).solution.T
        assert_near(run(features, 350)[0], best.expand(N, -1), 1e-9)


def check_on_two_ranks():
    harder = [
        ("compressed", other, "ranks", "resume") for other in ("failing links", "accelerated")
    ]
    for features in [*filter(needs_ranks, PAIRS), *harder]:
        check(features)
