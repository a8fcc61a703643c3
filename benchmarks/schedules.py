"""Seeded schedules of kills, stalls, cuts, returns and saves, over the transport in memory.

python benchmarks/schedules.py [SCHEDULES] [FIRST_SEED]

In each, the ranks that go on must agree on who is left, and reach those ranks' optimum; the others
must raise; none may hang; and what was saved must resume rightly or be refused. The exit code is 1
if any schedule went wrong.
"""

import logging
import math
import random
import sys
from collections import Counter, defaultdict
from functools import partial
from itertools import product

import networkx as nx
import torch

import dlearn
from dlearn import Topology
from dlearn.errors import InputError
from dlearn.transport.memory import Killed, MemoryJob

TARGETS = [1.0, 2.0, 6.0, 11.0, 23.0]  # Rank i minimises ½(x − t_i)².
TIMEOUT, FAULTY_STEPS, LEAST_STEPS, TOLERANCE = 10.0, 10, 40, 1e-3
GRAPHS = [nx.cycle_graph] * 3 + [nx.complete_graph] * 3 + [nx.path_graph]
METHODS = [
    ("ATCDIGing", 0.5, {}),
    ("ATCDIGing", 0.4, {"optimizer_class": torch.optim.SGD, "momentum": 0.1}),
    ("NIDS", 0.5, {}),
    ("FastATCDIGing", 0.5, {"momentum": 0.1}),
    ("LocalDIGing", 0.3, {"outer_momentum": 0.1}),
    ("LocalDIGing", 0.3, {"outer_momentum": 0.1, "overlap": 1}),
]
LOCAL_STEPS = [2, 3, 1, 2, 3]  # For LocalDIGing, a step of a schedule is a round of these.


class Schedule:
    def __init__(self, seed):
        self.seed, self.random = seed, random.Random(seed)
        draw = self.random
        self.size, self.between_sites = draw.choice([2, 3, 3, 4, 4, 5]), draw.random() < 0.6
        self.graph, self.method = draw.choice(GRAPHS)(self.size), draw.choice(METHODS)
        self.bits = draw.choice([0, 0, 0, 8])
        self.saves, self.sums = (set(draw.sample(range(FAULTY_STEPS), 4)) for _ in range(2))
        kinds = ["kill", "kill", "stall", "cut", "partition"]
        kinds += ["come_back"] * 3 if self.between_sites else []
        steps = [-1, *range(FAULTY_STEPS), *range(FAULTY_STEPS)]  # Step -1 is the set-up.
        count = draw.choice([1, 1, 2, 2, 3])
        self.strikes_at_the_end = draw.random() < 0.04
        if self.strikes_at_the_end:
            steps, count = [LEAST_STEPS - 1], 1
        self.faults = [
            (draw.choice(kinds), draw.randrange(self.size), draw.choice(steps))
            for _ in range(count)
        ]
        self.sums_first, self.must_be_back = draw.random() < 0.5, False
        self.files = defaultdict(dict)  # step -> rank -> (x, state)
        self.last_files = defaultdict(dict)  # the same, of steps that raised
        self.consolidated = []
        self.due = defaultdict(list)  # step -> what happens soon after any rank begins it
        for kind, rank, step in self.faults:
            self.due[step].append(partial(getattr(self, kind), rank, step))

    def __str__(self):
        place = "sites" if self.between_sites else "ranks"
        return (
            f"seed {self.seed}: {place} {list(self.graph.edges)}, {self.method[0]}, {self.faults}"
        )

    def kill(self, rank, step):
        self.job.kill(rank)

    def stall(self, rank, step):
        self.job.stall(rank, TIMEOUT * self.random.choice([0.5, 1.05, 1.5, 4]))

    def cut(self, rank, step):
        self.job.cut(rank, self.random.choice(list(self.graph[rank])), self.outage())

    def partition(self, rank, step):
        side, seconds = {rank, self.random.randrange(self.size)}, self.outage()
        for one, other in product(side, set(self.graph) - side):
            self.job.cut(one, other, seconds)

    def outage(self):
        return TIMEOUT * self.random.choice([0.5, 1.05, 2, math.inf])

    def come_back(self, rank, step):
        def again():
            process = self.job.processes[rank]  # After two such faults, it may be back already.
            if not process.is_alive and not isinstance(process.outcome, tuple):
                self.job.start(rank)

        self.job.kill(rank)
        if self.random.random() < 0.5:  # before the others have noticed
            self.job.at(self.job.now + TIMEOUT * self.random.random() ** 4, again)
        else:
            self.due[step + self.random.randint(2, 5)].append(again)
            self.must_be_back = len(self.faults) == 1 and 0 < step < FAULTY_STEPS

    def build(self, x, topology, transport, **more):
        name, lr, options = self.method
        topology = topology.compressed(self.bits) if self.bits else topology
        if name == "LocalDIGing":
            more["local_steps"] = LOCAL_STEPS[: topology.n]
        return getattr(dlearn, name)(x, topology, lr, process_group=transport, **options, **more)

    def strike(self, step):
        for action in self.due.pop(step, []):
            self.job.at(self.job.now + self.random.uniform(0, 0.08), action)

    def program(self, transport):
        rank, x = transport.rank, start()
        self.strike(-1)
        topology = Topology(self.graph)
        optimizer = self.build([x], topology, transport, on_lost_rank="continue", timeout=TIMEOUT)
        for step in range(clock(optimizer), 1000):
            self.strike(step)
            if len(optimizer.lost_agents) == self.size - 1:
                transport.node.pump(0.05)  # With no messages, no time would pass.
            if step in self.sums and self.sums_first:
                optimizer.consensus_error()
            try:
                advance(optimizer, x, TARGETS[rank])
            except ConnectionError:  # A careful user saves what there is.
                self.last_files[step][rank] = x.detach().clone(), optimizer.state_dict()
                raise
            if step in self.saves:
                self.files[step][rank] = x.detach().clone(), optimizer.state_dict()
            holds_all = False
            if step in self.saves and step % 2 and not self.between_sites:
                holds_all = optimizer.consolidate_state_dict()
                agents = sorted(set(self.graph) - set(optimizer.lost_agents))
            if step in self.sums and not self.sums_first:
                optimizer.consensus_error()
            if holds_all:
                self.consolidated.append((agents, optimizer.state_dict()))
            if is_done(step, optimizer):
                return optimizer.lost_agents, x.item(), step
        raise AssertionError("it does not converge")

    def run(self):
        """What came of it. Raises AssertionError if that is wrong."""
        self.job = MemoryJob(
            self.graph if self.between_sites else self.size, self.seed, timeout=3 * TIMEOUT
        )
        outcomes = self.job.run(self.program)
        assert self.job.now < 60 * TIMEOUT, "it took for ever"
        for outcome in outcomes:
            if not isinstance(outcome, tuple | ConnectionError | Killed):
                raise AssertionError(f"a rank hung, or ended with {outcome!r}") from outcome
        ended = {rank: one for rank, one in enumerate(outcomes) if isinstance(one, tuple)}
        if not ended:
            self.check_that_stopping_was_needed()
            return "all stopped"
        if len({tuple(lost) for lost, _, _ in ended.values()}) > 1:
            is_cut = any(kind in ("cut", "partition") for kind, _, _ in self.faults)
            are_alone = all(len(lost) == self.size - 1 for lost, _, _ in ended.values())
            if len(ended) == 2 and is_cut and are_alone and not self.between_sites:
                return "the last two ranks of a cluster were cut apart, and each went on alone"
            assert self.strikes_at_the_end, f"the ranks disagree: {outcomes}"
            return "a fault in the last call"
        [lost, *_], *_ = ended.values()
        left = sorted(set(self.graph) - set(lost))
        assert not (lost and self.must_be_back), "a site that started again was not let in"
        if not self.strikes_at_the_end:  # Or else no steps are left in which to converge.
            assert left == sorted(ended), f"{left} are thought to be left: {outcomes}"
            for _, x, _ in ended.values():
                assert abs(x - optimum(left)) < TOLERANCE, f"{x} is not the optimum of {left}"
        return "went on without some" if lost else "went on with all"

    def check_that_stopping_was_needed(self):
        """One rank of a job that holds together without it must never stop the others."""
        [(kind, rank, step), *more] = self.faults
        rest = self.graph.subgraph(set(self.graph) - {rank})
        is_harmless = kind in ("kill", "stall", "come_back") and step > 0 and nx.is_connected(rest)
        loses_a_tie = self.between_sites and (rank, self.size) == (0, 2)
        assert more or loses_a_tie or not is_harmless, "all stopped for one lost rank"

    def resume(self):
        """A new job of some of the ranks, from their own files or from a consolidated one."""
        draw = self.random
        if self.consolidated and draw.random() < 0.5:
            agents, state = draw.choice(self.consolidated)
            files = [(torch.zeros(1), state)] * len(agents)
        elif self.last_files and draw.random() < 0.5:
            saved = self.last_files[draw.choice(sorted(self.last_files))]
            agents, files = sorted(saved), [saved[rank] for rank in sorted(saved)]
        elif self.files:
            step = draw.choice(sorted(self.files))
            agents = sorted(self.files[step])
            files = [self.files[step][rank] for rank in agents]
            older = [self.files[one] for one in self.files if one < step]
            if older and agents[0] in older[-1] and draw.random() < 0.1:
                files[0] = older[-1][agents[0]]
        else:
            return "nothing saved"

        def program(transport):
            x = start()
            optimizer = self.build([x], Topology.complete(len(agents)), transport)
            x.data.copy_(files[transport.rank][0])
            optimizer.load_state_dict(files[transport.rank][1])
            for _ in range(25):
                advance(optimizer, x, TARGETS[agents[transport.rank]])
            return x.item()

        outcomes = MemoryJob(len(agents), self.seed).run(program)
        if any(isinstance(outcome, InputError) for outcome in outcomes):
            assert not any(isinstance(outcome, float) for outcome in outcomes), outcomes
            return "resume refused"
        for x in outcomes:
            assert isinstance(x, float), x
            assert abs(x - optimum(agents)) < TOLERANCE, f"{agents} resumed to {x}"
        return "resumed"


def start():
    return torch.zeros(1, dtype=torch.float64, requires_grad=True)


def clock(optimizer):
    return getattr(optimizer, "exchanges", optimizer.steps_taken)


def advance(optimizer, x, target):
    before = clock(optimizer)
    while clock(optimizer) == before:
        x.grad = x.detach() - target
        optimizer.step()
    optimizer.prepared_engine()  # This waits for the background, so that a seed decides all.


def optimum(ranks):
    return sum(TARGETS[rank] for rank in ranks) / len(ranks)


def is_done(step, optimizer):
    return step + 1 >= LEAST_STEPS and step % 10 == 9 and optimizer.consensus_error() < 1e-6


def main(count=10_000, first_seed=0):
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    tally = Counter()
    for seed in range(first_seed, first_seed + count):
        schedule = Schedule(seed)
        try:
            tally.update([schedule.run(), schedule.resume()])
        except AssertionError as error:
            tally["WRONG"] += 1
            print(f"{schedule}\n    {error}", flush=True)
    for outcome, times in sorted(tally.items()):
        print(f"{times:6,} {outcome}")
    sys.exit(tally["WRONG"] > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
