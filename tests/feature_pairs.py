"""Every pair of features either works or is refused. test_feature_pairs.py runs these.

"Works" means that the iterates are those of a list of models in one process without a break, and
that they reach the pooled optimum.
"""

import io
from functools import partial
from itertools import combinations, product

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from support import assert_near, batch, copies, rows
from torch import nn

from dlearn import (
    AgentStack,
    ATCDIGing,
    FastATCDIGing,
    FastNIDS,
    LocalDIGing,
    Newton,
    PushDIGing,
    Topology,
)
from dlearn.problems import Custom, Poisson, Ridge
from dlearn.solver.run import ConvexRun
from dlearn.tensors import from_bytes, to_bytes
from dlearn.transport.memory import MemoryJob

N, COUNTS = 4, [3, 1, 3, 2]
# These must change no iterate.
NEUTRAL = ("ranks", "resume", "AgentStack", "on_lost_rank", "Sites")
ALGORITHMS = ("FastATCDIGing", "FastNIDS", "LocalDIGing")
FEATURES = (
    *(*ALGORITHMS, "optimizer_class", "max_grad_norm", "compressed"),
    *("failing links", "accelerated", "lost messages", *NEUTRAL),
)
REFUSED = {
    ("l1", "FastNIDS"): "l1 exactly",
    ("FastATCDIGing", "optimizer_class"): "another optimizer",
    ("FastNIDS", "optimizer_class"): "another optimizer",
    ("FastNIDS", "max_grad_norm"): "no tracker",
    ("FastNIDS", "failing links"): "static",
    ("failing links", "accelerated"): "static",
    ("FastNIDS", "lost messages"): "every message",
    ("LocalDIGing", "lost messages"): "every message",
    ("compressed", "lost messages"): "must arrive",
    ("accelerated", "lost messages"): "exact result",
    ("l1", "Newton"): "FastATCDIGing",
    ("Newton", "compressed"): "ATCDIGing",
    ("Newton", "lost messages"): "ATCDIGing",
    ("Newton", "directed"): "PushDIGing",
}
# These go through the solver.
OBJECTIVES = ("l1", "sparse rows", "Custom", "Poisson")
WITH_OBJECTIVES = (*ALGORITHMS, "compressed", "failing links", "accelerated", "ranks", "resume")
WITH_OBJECTIVES += ("lost messages", "Sites")
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair[1] not in ALGORITHMS]
PAIRS.remove(("ranks", "Sites"))  # Each site is a rank.
PAIRS += [*product(OBJECTIVES, WITH_OBJECTIVES), ("l1", "sparse rows"), ("l1", "Custom")]
PAIRS += [("l1", "Poisson"), ("sparse rows", "Poisson"), *product(OBJECTIVES, ["Newton"])]
PAIRS += [("Newton", other) for other in WITH_OBJECTIVES if other not in ALGORITHMS]
PAIRS += [("Newton", "directed"), ("Poisson", "directed")]
INPUTS, TARGETS = map(torch.stack, zip(*map(batch, range(N)), strict=True))
DESIGN = nn.functional.pad(INPUTS, (0, 1), value=1)
EVENTS = TARGETS[:, :, 0].abs().round()


def needs_ranks(pair):
    """Those of `torch.distributed`. Sites are threads, on links in memory."""
    return "ranks" in pair or ("on_lost_rank" in pair and "Sites" not in pair)


def choose(features):
    topology, algorithm, options = Topology.ring(N), ATCDIGing, {}
    if "directed" in features:
        topology, algorithm = Topology.ring(N, directed=True), PushDIGing
    if "accelerated" in features:
        topology = topology.accelerated()
    if "failing links" in features:
        topology = topology.with_link_failures(0.3)
    if "compressed" in features:
        topology = topology.compressed(8)
    if "lost messages" in features:
        topology = topology.with_message_loss(0.2).with_delays(2)
    for fast in (FastATCDIGing, FastNIDS):
        if fast.__name__ in features:
            algorithm, options["momentum"] = fast, 0.3
    if "LocalDIGing" in features:  # Both ranks have an agent with the largest count.
        algorithm, options = LocalDIGing, {"local_steps": COUNTS, "outer_momentum": 0.3}
    if "optimizer_class" in features:
        options.update(optimizer_class=torch.optim.SGD, momentum=0.3, nesterov=True)
    if "max_grad_norm" in features:
        options["max_grad_norm"] = 1.0
    if "on_lost_rank" in features:
        options["on_lost_rank"] = "continue"
    return topology, algorithm, options


def build(features, held, group=None):
    topology, algorithm, options = choose(features)
    options["process_group"] = group
    torch.manual_seed(0)
    model = nn.Linear(3, 1).double()
    models = AgentStack(model, len(held)) if "AgentStack" in features else copies(model, len(held))
    return models, algorithm(models, topology, [0.1, 0.2, 0.15, 0.12], **options)


def solved(features, steps, held, sites):
    def start():
        options = {"l2": 0, "l1": 0.1 * ("l1" in features)}
        options["process_group"] = dist.group.WORLD if needs_ranks(features) else sites
        inputs, targets = DESIGN[held], TARGETS[held, :, 0]
        if "Custom" in features:
            data = zip(inputs, targets, strict=True)
            problem = Custom(lambda w, a, b: (a @ w - b).square().mean() / 2, data, 4, **options)
        else:
            inputs = [one.to_sparse() for one in inputs] if "sparse rows" in features else inputs
            kind, targets = (Poisson, EVENTS[held]) if "Poisson" in features else (Ridge, targets)
            problem = kind(inputs, targets, intercept=False, **options)
        topology, algorithm, own = choose(features)
        if "Newton" in features:
            return Newton(problem, topology, tol=1e-12)
        own = own if algorithm is LocalDIGing else {}
        return ConvexRun(problem, topology, algorithm, "auto", tol=0, seed=0, options=own)

    run = start()
    if "resume" in features:
        run.advance(1 if "Newton" in features else 9)
        saved, run = from_bytes(to_bytes(run.save())), start()
        run.restore(*saved)
    run.advance(steps)
    return run.answer()


def run(features, steps, sites=None):
    held = range(N)
    if "Sites" in features and sites is None:
        outcomes = MemoryJob(nx.cycle_graph(N)).run(partial(run, features, steps))
        for error in (one for one in outcomes if isinstance(one, BaseException)):
            raise error
        return torch.cat([x for x, _ in outcomes]), held
    if sites:
        held = range(sites.rank, sites.rank + 1)
    if needs_ranks(features):
        held = [range(1), range(1, N)][dist.get_rank()]
    if features and features[0] in (*OBJECTIVES, "Newton"):
        return solved(features, steps, held, sites), held
    if sites and "LocalDIGing" in features:  # A site calls step() as often as its own count says.
        steps = steps // max(COUNTS) * COUNTS[sites.rank]
    models, optimizer = build(features, held, sites)
    for step in range(steps):
        if step == 5 and "resume" in features and sites:
            saved = from_bytes(to_bytes([models[0].state_dict(), optimizer.state_dict()]))
            models, optimizer = build(features, held, sites)
            models[0].load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        elif step == 5 and "resume" in features:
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
        x, held = run(features, 30)
        assert_near(x, run(without, 30)[0][held])
        if "resume" in features:
            assert x.equal(run([one for one in features if one != "resume"], 30)[0])
    elif "Poisson" in features:  # The conditions for an optimum, with l1 or without.
        design, l1 = DESIGN.flatten(0, 1), 0.1 * ("l1" in features)
        x = run(features, 1000)[0]
        moved = x - ((x @ design.T).exp() - EVENTS.flatten()) @ design / len(design)
        assert_near(x, moved - moved.clamp(-l1, l1), 1e-9)
    else:
        from sklearn.linear_model import Lasso, LinearRegression  # The ranks do not need it.

        lasso = Lasso(0.1, fit_intercept=False, tol=1e-14)
        model = lasso if "l1" in features else LinearRegression(fit_intercept=False)
        best = model.fit(DESIGN.flatten(0, 1).numpy(), TARGETS.flatten().numpy()).coef_
        assert_near(run(features, 350)[0], [best] * N, 1e-9)


def check_on_two_ranks():
    harder = [
        ("compressed", other, "ranks", "resume") for other in ("failing links", "accelerated")
    ]
    harder += [("l1", "FastATCDIGing", "compressed", "failing links", "ranks", "resume")]
    harder += [("l1", "FastATCDIGing", "failing links", "lost messages", "ranks", "resume")]
    harder += [("sparse rows", "FastNIDS", "ranks", "resume")]
    harder += [("Poisson", "Newton", "failing links", "ranks", "resume")]
    for features in [*filter(needs_ranks, PAIRS), *harder]:
        check(features)
