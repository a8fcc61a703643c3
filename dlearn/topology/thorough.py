"""As many gossip rounds in one mix as leave only a given share of any disagreement."""

import math
import statistics
from dataclasses import replace

import numpy as np

from dlearn.errors import InputError
from dlearn.topology.chebyshev import Chebyshev, coarse_polynomial, rounds_to_leave
from dlearn.topology.network import Network

PROBES = 64
TRIALS = 8
MOST_ROUNDS = 100_000


def thorough(network: Network, left: float) -> Network:
    """The cheapest form of the network whose mix leaves at most `left`; on average, if random."""
    plain = replace(network, chebyshev=None)
    if not (network.static and network.symmetric):
        # The mean weights can promise far more than the weights of single rounds keep.
        starts = range(1 if network.static else TRIALS)
        needed = statistics.fmean(_rounds_in_trial(plain, trial, left) for trial in starts)
        return replace(plain, repeats=math.ceil(needed))
    spectrum = plain.spectrum
    asked = network.chebyshev.rounds if network.chebyshev else 0
    polynomial = Chebyshev(max(rounds_to_leave(spectrum, left), asked), spectrum)
    if not network.bears_chebyshev(polynomial.rounds):
        polynomial = coarse_polynomial(spectrum, left)
    count = repeats_to_leave(polynomial.spectrum.delta, left)
    weighted = replace(plain, chebyshev=polynomial, repeats=count)
    repeated = replace(plain, repeats=repeats_to_leave(spectrum.delta, left))
    return weighted if weighted.rounds < repeated.rounds or asked == weighted.rounds else repeated


def repeats_to_leave(delta: float, left: float) -> int:
    """How often a mix that leaves `delta` of a disagreement must be taken, to leave `left`."""
    return math.ceil(math.log(left) / math.log(max(delta, left)))


def _rounds_in_trial(network: Network, trial: int, left: float) -> int:
    """Mix all disagreements at once, or on a large graph a sample, until they are small."""
    n = network.n
    probes = np.eye(n)
    if n > PROBES:
        probes = np.random.default_rng(trial).standard_normal((n, PROBES)) / math.sqrt(PROBES)
    probes -= probes.mean(0)
    first, next_look = trial * (MOST_ROUNDS + 3), 1  # A prime stride meets each phase of a cycle.
    for rounds in range(1, MOST_ROUNDS):
        probes = network.weights(first + rounds - 1) @ probes
        if rounds == next_look:
            if np.linalg.eigvalsh(probes.T @ probes)[-1] <= left**2:
                return rounds
            next_look += 1 + rounds // 16
    raise InputError(
        f"this graph does not bring its agents together in {MOST_ROUNDS:,} gossip rounds, as each "
        "exchange must: use a better-connected one, such as topology=exponential"
    )
