"""A training step against DistributedDataParallel, over links held to 100 Mbit/s.

python benchmarks/slow_links.py [RANKS]

Each rank gets a network namespace, joined to a bridge in one more, so the machine's own network is
not touched. It needs Linux, iproute2 and root.
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

LIMIT = "root tbf rate 100mbit burst 32kb latency 50ms"


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


def namespace(stack: ExitStack, role: object) -> str:
    name = f"dlearn-{os.getpid()}-{role}"
    run(f"ip netns add {name}")
    stack.callback(run, f"ip netns delete {name}")
    run(f"ip -n {name} link set lo up")
    return name


def main(ranks: int = 2) -> None:
    with ExitStack() as stack:
        switch = namespace(stack, "switch")
        run(f"ip -n {switch} link add name hub up type bridge")
        processes = []
        for rank in range(ranks):
            host, port = namespace(stack, rank), f"port{rank}"
            run(f"ip -n {switch} link add {port} type veth peer name wire netns {host}")
            run(f"ip -n {switch} link set {port} master hub up")
            run(f"ip -n {host} address add 10.77.0.{rank + 1}/24 dev wire")
            # Segments that fit the burst pass whole, as a network card's would. Cutting them up
            # would cost the ranks' own cores more than training does.
            run(f"ip -n {host} link set wire gso_max_size 30000 up")
            run(f"tc -n {host} qdisc add dev wire {LIMIT}")  # what it sends
            run(f"tc -n {switch} qdisc add dev {port} {LIMIT}")  # and what it receives
            job = {
                "RANK": rank,
                "WORLD_SIZE": ranks,
                "MASTER_ADDR": "10.77.0.1",
                "MASTER_PORT": 29500,
            }
            job.update(GLOO_SOCKET_IFNAME="wire", OMP_NUM_THREADS=1)
            script = Path(__file__).with_name("distributed.py")
            process = subprocess.Popen(
                ["ip", "netns", "exec", host, sys.executable, script, "steps"],
                env={**os.environ, **{name: str(value) for name, value in job.items()}},
            )
            stack.callback(process.kill)
            processes.append(process)
        sys.exit(max(process.wait() != 0 for process in processes))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
