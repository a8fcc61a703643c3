"""Counts the steps that lr="auto" needs when messages are lost or late, against none that are.

python benchmarks/lost_messages.py fresh   # or tuning-a, the set that the rule was tuned on
"""

import argparse
import logging
import statistics

import torch
from auto import MAX_STEPS, PROBLEMS, SETS, TOL, cases

import dlearn
from dlearn.problems.linear import Problem
from dlearn.solver.run import ConvexRun

FLOORS = {"0.3,0": 1.5, "0,5": 2.5}  # the most that the geometric mean may be


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", choices=SETS)
    parser.add_argument("--faults", nargs="+", default=list(FLOORS), metavar="LOSS,DELAY")
    parser.add_argument("--algorithm", default="ATCDIGing")
    parser.add_argument("--every", type=int, default=1, help="take only every n-th case")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    algorithm = getattr(dlearn, arguments.algorithm)

    def finished(problem: Problem, topology: dlearn.Topology) -> ConvexRun:
        run = ConvexRun(problem, topology, algorithm, "auto", tol=TOL, seed=0, residual=False)
        run.advance(MAX_STEPS)
        return run

    results: dict[str, list[tuple[float, bool, int]]] = {one: [] for one in arguments.faults}
    print(f"{'case':58} {'steps':>7}", *(f"{one:>10}" for one in results), "(back-offs)")
    for case in list(cases(*SETS[arguments.cases]))[:: arguments.every]:
        problem, topology = PROBLEMS[case.loss](*case.shards(), l2=case.l2), case.topology()
        steps = finished(problem, topology).step
        for faults, rows in results.items():
            loss, delay = faults.split(",")
            lossy = topology.with_message_loss(float(loss), case.seed)
            run = finished(problem, lossy.with_delays(int(delay), case.seed))
            rows.append((run.step / steps, run.status == "converged", run.backoffs))
        cells = (f"{rows[-1][0]:6.2f} ({rows[-1][2]})" for rows in results.values())
        print(f"{case!s:58} {steps:7}", *cells, flush=True)

    print("\n| loss, delay | converged | geometric mean | floor | worst | cases with a back-off |")
    for faults, rows in results.items():
        ratios, converged, backoffs = zip(*rows, strict=True)
        print(
            f"| {faults} | {sum(converged)} of {len(rows)} "
            f"| {statistics.geometric_mean(ratios):.2f} | {FLOORS.get(faults, '')} "
            f"| {max(ratios):.2f} | {sum(map(bool, backoffs))} |"
        )


if __name__ == "__main__":
    main()
