"""Runs a benchmark's ranks over links held to 100 Mbit/s.

python benchmarks/slow_links.py [RANKS] [--delay MILLISECONDS] [SCRIPT [ARGUMENTS]]

The default is a training step against DistributedDataParallel. Each rank gets a network namespace,
joined to a bridge in one more, so the machine's own network is not touched. It needs Linux,
iproute2 and root, and for a delay wirefilter (Debian's vde-wirefilter).
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

LIMIT = "root tbf rate 100mbit burst 32kb latency 50ms"
WIRE = "wire"  # each host's interface


class Host(NamedTuple):
    namespace: str
    address: str

    def command(self, *arguments: object) -> list[str]:
        """What runs these arguments on this host."""
        return ["ip", "netns", "exec", self.namespace, *map(str, arguments)]


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)


def start(stack: ExitStack, command: list[str], **options: object) -> subprocess.Popen:
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.kill)
    return process


def namespace(stack: ExitStack, role: object) -> str:
    name = f"dlearn-{os.getpid()}-{role}"
    run(f"ip netns add {name}")
    stack.callback(run, f"ip netns delete {name}")
    run(f"ip -n {name} link set lo up")
    return name


def lay_cable(switch: str, port: str, host: str) -> None:
    run(f"ip -n {switch} link add {port} type veth peer name {WIRE} netns {host}")
    # Segments that fit the burst pass whole, as a network card's would. Cutting them up would cost
    # the ranks' own cores more than training does.
    run(f"ip -n {host} link set {WIRE} gso_max_size 30000")


def lay_long_cable(stack: ExitStack, switch: str, port: str, host: str, delay: float) -> None:
    """Two tap devices, with wirefilter between them. Not every kernel has netem."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    for name in (port, WIRE):  # Its option cannot hold a URL, but may name a file with one.
        (folder / name).write_text(f"tap://{name}\n")
    command = ["wirefilter", "--delay", delay, "--vde-plug", f"{folder / port}:{folder / WIRE}"]
    process = start(
        stack, Host(switch, "").command(*command), stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
    )
    while WIRE not in subprocess.check_output(["ip", "-n", switch, "link"], text=True):
        if process.poll() is not None:
            sys.exit("wirefilter has ended without making its devices")
        time.sleep(0.05)
    run(f"ip -n {switch} link set {WIRE} netns {host}")


@contextmanager
def shaped_hosts(count: int, delay: float = 0) -> Iterator[list[Host]]:
    """Hosts that send and receive 100 Mbit/s each, and are `delay` milliseconds apart each way."""
    with ExitStack() as stack:
        switch = namespace(stack, "switch")
        run(f"ip -n {switch} link add name hub up type bridge")
        hosts = [Host(namespace(stack, index), f"10.77.0.{index + 1}") for index in range(count)]
        for index, (host, address) in enumerate(hosts):
            port = f"port{index}"
            if delay:  # A packet passes two cables.
                lay_long_cable(stack, switch, port, host, delay / 2)
            else:
                lay_cable(switch, port, host)
            run(f"ip -n {switch} link set {port} master hub up")
            run(f"ip -n {host} address add {address}/24 dev {WIRE}")
            run(f"ip -n {host} link set {WIRE} up")
            run(f"tc -n {host} qdisc add dev {WIRE} {LIMIT}")  # what it sends
            run(f"tc -n {switch} qdisc add dev {port} {LIMIT}")  # and what it receives
        yield hosts


def run_ranks(hosts: list[Host], *arguments: object) -> bool:
    """Whether Python ended well on all hosts, as the ranks of a `torch.distributed` job."""
    job = {
        **os.environ,
        "WORLD_SIZE": str(len(hosts)),
        "MASTER_ADDR": hosts[0].address,
        "MASTER_PORT": "29500",
        "GLOO_SOCKET_IFNAME": WIRE,
        "OMP_NUM_THREADS": "1",
    }
    with ExitStack() as stack:
        processes = [
            start(stack, host.command(sys.executable, *arguments), env={**job, "RANK": str(rank)})
            for rank, host in enumerate(hosts)
        ]
        return not any(process.wait() for process in processes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ranks", type=int, nargs="?", default=2)
    parser.add_argument("--delay", type=float, default=0)
    given, script = parser.parse_known_args()
    default = [Path(__file__).with_name("distributed.py"), "steps"]
    with shaped_hosts(given.ranks, given.delay) as shaped:
        sys.exit(not run_ranks(shaped, *(script or default)))
