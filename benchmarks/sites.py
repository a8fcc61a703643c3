"""`Sites` between network namespaces: behind firewalls, and against gloo at 100 Mbit/s.

python benchmarks/sites.py [firewall] [speed]

It needs Linux, root, iproute2 and nftables. The machine's own network is not touched.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from distributed import compare, network
from slow_links import run_ranks, shaped_hosts, start

from dlearn import ATCDIGing, Sites
from dlearn.transport.keys import write_keys

NAMES, PORT = ["basel", "bern", "chur", "davos"], 7001
TRAIN = Path(__file__).resolve().parents[1] / "train.py"
JOB = ["data=file", "data.target=y", "data.test_fraction=0", "tol=0", "steps=400", "log_every=20"]
OUTAGE_SECONDS = 20


def write_roster(folder, links, addresses):
    lines = [f"links = {json.dumps(links)}"]
    for name in sorted({name for link in links for name in link}):
        write_keys(name, folder)
        lines += [f"[sites.{name}]", f'certificate = "{name}.crt"']
        lines += [f'address = "{addresses[name]}:{PORT}"'] if name in addresses else []
    (folder / "sites.toml").write_text("\n".join(lines))
    return folder / "sites.toml"


def nft(host, rules):
    subprocess.run(host.command("nft", "-f", "-"), input=rules, text=True, check=True)


def wall_in(host, callers, called):
    """Only the roster's connections pass. What else the site sends or is sent, is counted."""

    def chain(name, hook, side, hosts):
        allowed = "".join(f"ip {side} {one.address} tcp dport {PORT} accept\n" for one in hosts)
        return f"""chain {name} {{
            type filter hook {hook} priority 0; policy drop;
            ct state established accept
            {allowed}
            meta l4proto tcp tcp flags != syn drop
            meta nfproto ipv4 counter name dropped
        }}"""

    chains = (
        chain("arriving", "input", "saddr", callers),
        chain("leaving", "output", "daddr", called),
    )
    nft(host, "table inet wall {\ncounter dropped {}\n" + "\n".join(chains) + "\n}")


def dropped(host):
    listed = subprocess.check_output(host.command("nft", "-j", "list", "counters"))
    return sum(one["counter"]["packets"] for one in json.loads(listed)["nftables"][1:])


def model_in(folder):
    return torch.cat([one.flatten() for one in torch.load(folder / "model.pt").values()])


def firewall(folder):
    """A ring of four, of which two only dial out. In a second run, one is cut off for a while."""
    (folder / "tables").mkdir()
    rng = np.random.default_rng(0)
    for shift, name in enumerate(NAMES):
        x = rng.normal(shift, 1, (50, 3))
        table = pd.DataFrame(x, columns=list("abc")).assign(y=x.sum(1) + rng.normal(size=50))
        table.to_csv(folder / "tables" / f"{name}.csv", index=False)
    alone = [sys.executable, TRAIN, *JOB, "data.path=tables", "hydra.run.dir=alone"]
    subprocess.run(alone, cwd=folder, check=True, capture_output=True)
    with shaped_hosts(len(NAMES)) as hosts:
        servers, clients = hosts[::2], hosts[1::2]
        addresses = {name: host.address for name, host in zip(NAMES[::2], servers, strict=True)}
        write_roster(folder, list(zip(NAMES, NAMES[1:] + NAMES[:1], strict=True)), addresses)
        for host in hosts:
            wall_in(host, clients if host in servers else [], servers if host in clients else [])
        for run in ("unbroken", "broken"):
            with ExitStack() as stack:
                processes = []
                for name, host in zip(NAMES, hosts, strict=True):
                    own = [f"site={name}", f"data.path=tables/{name}.csv"]
                    own.append(f"hydra.run.dir={run}/{name}")
                    command = host.command(sys.executable, TRAIN, "sites=sites.toml", *JOB, *own)
                    processes.append(start(stack, command, cwd=folder, stdout=subprocess.DEVNULL))
                if run == "broken":
                    cut_off(hosts[1], folder / run / NAMES[1], processes[1])
                assert not any(process.wait() for process in processes)
        print("packets that the firewalls dropped:", before := sum(map(dropped, hosts)))
        assert before == 0, "a site tried a connection that the roster does not have"
        probe = f"import socket; socket.create_connection(('{servers[1].address}', {PORT}), 1)"
        subprocess.run(servers[0].command(sys.executable, "-c", probe), capture_output=True)
        assert sum(map(dropped, hosts)) > before, "the firewalls let a stray connection pass"
    models = {
        run: torch.stack([model_in(folder / run / name) for name in NAMES])
        for run in ("unbroken", "broken")
    }
    gap = (models["unbroken"] - model_in(folder / "alone")).abs().max()
    print(f"largest difference from one process: {gap:.0e}")
    is_same = models["broken"].equal(models["unbroken"])
    print(f"the same bits after an outage of {OUTAGE_SECONDS} s: {is_same}")
    assert gap < 1e-12
    assert is_same


def cut_off(host, run_folder, process):
    log = run_folder / "metrics.csv"
    while process.poll() is None and not (log.exists() and log.read_text().count("\n") > 3):
        time.sleep(0.01)
    hooks = "".join(
        f"chain {hook}s {{ type filter hook {hook} priority -1; policy drop; }}\n"
        for hook in ("input", "output")
    )
    nft(host, f"table inet outage {{\n{hooks}}}")
    time.sleep(OUTAGE_SECONDS)
    assert not (run_folder / "summary.json").exists(), "the run ended before the outage"
    nft(host, "delete table inet outage")


def speed(folder):
    for size in (2, 4):
        names, place = NAMES[:size], folder / str(size)
        links = [[names[index - 1], name] for index, name in enumerate(names)]
        place.mkdir()
        with shaped_hosts(size) as hosts:
            addresses = {name: host.address for name, host in zip(names, hosts, strict=True)}
            assert run_ranks(hosts, __file__, "rank", write_roster(place, links, addresses))


def time_steps(roster):
    dist.init_process_group("gloo")
    with Sites(roster, NAMES[dist.get_rank()]) as sites:
        for name, ring in (("", sites.topology), (", 4 bits", sites.topology.compressed(4))):
            rivals = {}
            for group, label in ((None, "gloo"), (sites, "Sites")):
                model = network()
                rivals[label + name] = model, ATCDIGing(model, ring, 0.01, process_group=group)
            compare(rivals)
    dist.destroy_process_group()


if __name__ == "__main__":
    if sys.argv[1:2] == ["rank"]:
        time_steps(sys.argv[2])
        sys.exit()
    os.environ["OMP_NUM_THREADS"] = "1"
    for part in sys.argv[1:] or ("firewall", "speed"):
        with tempfile.TemporaryDirectory() as scratch:
            {"firewall": firewall, "speed": speed}[part](Path(scratch))
