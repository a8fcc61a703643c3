"""`Sites`, over real TLS on loopback."""

import logging
import shutil
import socket
import sys
import threading
import time

import pytest
import torch
from forks import forked
from site_support import NAMES, Tunnel, on_each, write_roster
from support import assert_near, finish, free_port

from dlearn import ATCDIGing, Sites, Topology, solve
from dlearn.problems import Ridge
from dlearn.transport import keys
from dlearn.transport.channel import Channel
from dlearn.transport.linked import grpc_links, resumable
from dlearn.transport.placement import Placement

TARGETS = {"basel": 1.0, "bern": 2.0, "chur": 6.0}


def descend(optimizer, xs, targets, steps):
    for _ in range(steps):
        for x, target in zip(xs, targets, strict=True):
            x.grad = x.detach() - target
        optimizer.step()
    return torch.stack(xs).detach()


def trained(roster, name, width=3, steps=20, bits=0, timeout=60):
    x = torch.zeros(width, dtype=torch.float64, requires_grad=True)
    with Sites(roster, name, timeout=timeout) as sites:
        topology = sites.topology.compressed(bits) if bits else sites.topology
        optimizer = ATCDIGing([x], topology, 0.2, process_group=sites)
        return descend(optimizer, [x], [TARGETS[name]], steps)[0]


@pytest.mark.parametrize("bits", [0, 4])
def test_an_optimizer_gives_what_one_process_does(tmp_path, bits):
    roster, _ = write_roster(tmp_path)
    xs = [torch.zeros(3, dtype=torch.float64, requires_grad=True) for _ in NAMES]
    path = Topology.path(3).compressed(bits) if bits else Topology.path(3)
    whole = descend(ATCDIGing([[x] for x in xs], path, 0.2), xs, TARGETS.values(), 20)
    assert_near(torch.stack(on_each(lambda name: trained(roster, name, bits=bits))), whole)


def test_solve_gives_what_one_process_does(tmp_path):
    roster, _ = write_roster(tmp_path)
    features = torch.randn(3, 9, 2, generator=torch.Generator().manual_seed(0))
    targets = features.sum(2) + torch.arange(3)[:, None]

    def program(name):
        with Sites(roster, name) as sites:
            own = slice(sites.rank, sites.rank + 1)
            assert sites.topology.nodes == NAMES
            problem = Ridge(features[own], targets[own], process_group=sites)
            return solve(problem, sites.topology, steps=30).x

    whole = solve(Ridge(features, targets), Topology.path(3), steps=30).x
    assert_near(torch.cat(on_each(program)), whole)


def test_a_link_that_breaks_loses_nothing_and_shows_nothing(tmp_path):
    roster, addresses = write_roster(tmp_path)
    settings = {"width": 100_000, "steps": 6}  # Each message takes two frames.
    unbroken = on_each(lambda name: trained(roster, name, **settings))
    with Tunnel(addresses["basel"]) as tunnel:
        tunnel.break_after = 5_000_000
        detour = {**addresses, "basel": tunnel.address}
        own, _ = write_roster(tmp_path, addresses=detour, file="detour.toml")
        broken = on_each(lambda name: trained(own if name == "bern" else roster, name, **settings))
    assert tunnel.breaks >= 3
    assert torch.stack(broken).equal(torch.stack(unbroken))
    first_message = torch.full((4,), 0.2, dtype=torch.float64).numpy().tobytes()
    assert first_message not in tunnel.seen
    assert b"ATCDIGing" not in tunnel.seen


def test_a_site_that_ends_during_an_outage_still_delivers_its_last_message(tmp_path):
    roster, addresses = write_roster(tmp_path, names=NAMES[:2])
    with Tunnel(addresses["basel"]) as tunnel:
        detour, _ = write_roster(tmp_path, None, {"basel": tunnel.address}, "b.toml", NAMES[:2])

        def program(name):
            with Sites(detour if name == "bern" else roster, name, timeout=60) as sites:
                channel, row = Channel(Placement(sites, [1, 1])), torch.tensor([sites.rank + 5.0])
                sites.gather(None)
                if name == "basel":
                    channel.exchange(0, {1: row}, {}, "last")
                else:
                    tunnel.go_down(1.5)
                    channel.exchange(0, {}, {0: row}, "last")
            return row.item()

        assert on_each(program, NAMES[:2]) == [6, 6]


def test_of_two_sites_whose_tunnel_closes_only_one_goes_on(tmp_path):
    roster, addresses = write_roster(tmp_path, names=NAMES[:2])
    with Tunnel(addresses["basel"]) as tunnel:
        detour, _ = write_roster(tmp_path, None, {"basel": tunnel.address}, "b.toml", NAMES[:2])

        def program(name):
            x = torch.zeros(1, requires_grad=True)
            with Sites(detour if name == "bern" else roster, name) as sites:
                options = {"process_group": sites, "on_lost_rank": "continue", "timeout": 2}
                optimizer = ATCDIGing([x], sites.topology, 0.2, **options)
                if name == "bern":
                    tunnel.go_down(600)
                descend(optimizer, [x], [TARGETS[name]], 5)
                return optimizer.lost_agents

        first, second = on_each(program, NAMES[:2])
    assert first == [1]
    assert "may be cut in two" in str(second)


def test_a_site_that_is_started_twice_leaves_the_job_alone(tmp_path):
    roster, _ = write_roster(tmp_path, names=NAMES[:2])

    def program(name):
        with Sites(roster, name) as sites:
            sites.gather(None)
            if name == "bern":
                with pytest.raises(ValueError, match="bern has been started twice"):
                    meet(roster, name)
            return sites.gather(name)

    assert on_each(program, NAMES[:2]) == [NAMES[:2]] * 2


def test_a_site_runs_only_so_far_ahead_of_its_neighbours_confirmations(tmp_path, monkeypatch):
    monkeypatch.setattr(resumable, "BACKLOG", 10**5)
    roster, _ = write_roster(tmp_path, names=NAMES[:2])

    def program(name):
        with Sites(roster, name) as sites:
            sites.gather(None)
            link, channel = (
                sites.node.links.first[1 - sites.rank],
                Channel(Placement(sites, [1, 1])),
            )
            for step in range(5):
                rows = {1 - sites.rank: torch.zeros(10**5)}
                channel.exchange(step, *(({}, rows) if name == "basel" else (rows, {})), "rows")
                assert sum(map(len, list(link._unconfirmed))) <= 10**5

    assert on_each(program, NAMES[:2]) == [None, None]


def test_callers_who_are_no_neighbours_are_turned_away_while_the_run_goes_on(
    tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(grpc_links, "HANDSHAKE_SECONDS", 1.0)
    roster, addresses = write_roster(tmp_path / "true")
    ports = {**addresses, "chur": f"127.0.0.1:{free_port()}"}
    # chur has its own key, and a roster in which it is basel's neighbour.
    closer, _ = write_roster(tmp_path / "true", [NAMES[:2], NAMES[::2]], ports, "closer.toml")
    # A stranger has made a key for the name bern, and chur has put its own under that name.
    for folder in ("stranger", "impostor"):
        (tmp_path / folder).mkdir()
        shutil.copy(tmp_path / "true" / "basel.crt", tmp_path / folder)
    for ending in ("key", "crt"):
        shutil.copy(tmp_path / "true" / f"chur.{ending}", tmp_path / "impostor" / f"bern.{ending}")
    only_basel = {"addresses": {"basel": addresses["basel"]}, "names": NAMES[:2]}
    callers = [
        (closer, "chur", "chur is no neighbour of basel"),
        (write_roster(tmp_path / "impostor", **only_basel)[0], "bern", "claims another's name"),
        (write_roster(tmp_path / "stranger", **only_basel)[0], "bern", "failed the TLS handshake"),
    ]
    running, called = threading.Event(), threading.Event()

    def program(name):
        if name == "caller":
            try:
                assert running.wait(60)
                return [call(*caller) for caller in callers]
            finally:
                called.set()
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        with Sites(roster, name) as sites:
            optimizer = ATCDIGing([x], sites.topology, 0.2, process_group=sites)
            descend(optimizer, [x], [TARGETS[name]], 5)
            running.set()
            assert called.wait(120)
            return descend(optimizer, [x], [TARGETS[name]], 120).item()

    def call(own_roster, name, logged):
        with Sites(own_roster, name, timeout=3) as sites, pytest.raises((ValueError, OSError)) as e:
            sites.gather(None)
        deadline = time.monotonic() + 30
        while not any(logged in one and "Turned away" in one for one in caplog.messages):
            assert time.monotonic() < deadline, caplog.text
            time.sleep(0.1)
        return str(e.value)

    with caplog.at_level(logging.WARNING):
        *limits, said = on_each(program, [*NAMES, "caller"])
    assert_near(limits, 3, 1e-6)
    assert "no neighbour" in said[0]
    assert "another's name" in said[1]
    assert "another certificate for this site" in said[2]


def meet(roster, name, timeout=30):
    with Sites(roster, name, timeout=timeout) as sites:
        return sites.gather(name)


def test_a_site_says_for_whom_it_waits(tmp_path, caplog):
    roster, addresses = write_roster(tmp_path)
    timeouts = {"basel": 4, "bern": 10}  # If bern left first, basel would be waiting for bern.
    far, near = on_each(lambda name: meet(roster, name, timeouts[name]), NAMES[:2])
    assert str(far).startswith("waited 4 s in vain for chur.")
    assert f"chur (no answer at {addresses['chur']})" in str(near)
    assert "Waiting for chur" in caplog.text


def test_rosters_or_versions_that_differ_are_named(tmp_path, monkeypatch):
    roster, addresses = write_roster(tmp_path)
    other, _ = write_roster(tmp_path, [NAMES[:2], NAMES[::2]], addresses, "other.toml")
    for error in on_each(lambda pair: meet(*pair), [(roster, "basel"), (other, "bern")]):
        assert "differ in their links" in str(error)
    monkeypatch.setattr(grpc_links, "__version__", "0.4.0")
    for error in on_each(lambda name: meet(roster, name), NAMES[:2]):
        assert "runs 0.4.0, which cannot work together" in str(error)


def test_a_neighbour_with_another_certificate_is_named(tmp_path):
    roster, addresses = write_roster(tmp_path / "one")
    (tmp_path / "two").mkdir()
    shutil.copy(tmp_path / "one" / "bern.crt", tmp_path / "two")
    renewed, _ = write_roster(tmp_path / "two", addresses=addresses)
    _, error = on_each(lambda pair: meet(*pair, 3), [(renewed, "basel"), (roster, "bern")])
    assert f"basel (the certificate at {addresses['basel']} is not the one" in str(error)


def test_a_port_in_use_is_named(tmp_path):
    roster, addresses = write_roster(tmp_path)
    with Sites(roster, "basel"), pytest.raises(ValueError, match="port is in use"):
        Sites(roster, "basel")
    port = int(addresses["chur"].rpartition(":")[2])
    with socket.create_server(("127.0.0.1", port)), pytest.raises(ValueError, match=str(port)):
        Sites(roster, "chur")


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("chur.crt", keys.new_key("chur", days=-1)[1], r"certificate of chur, .* expired on"),
        ("chur.crt", b"hello", r"certificate of chur, .* cannot be read as a PEM"),
        ("chur.crt", None, r"certificate of chur, .* cannot be read: No such file"),
        ("bern.key", keys.new_key("bern")[0], "does not belong to the roster's certificate"),
        ("bern.key", b"hello", "not a PEM private key"),
        ("bern.key", None, "dlearn-keys bern"),
        ("sites.toml", None, "roster .* cannot be read"),
    ],
    ids=range(7),
)
def test_a_bad_file_is_named(tmp_path, file, content, message):
    roster, _ = write_roster(tmp_path)
    (tmp_path / file).write_bytes(content) if content else (tmp_path / file).unlink()
    with pytest.raises(ValueError, match=message):
        Sites(roster, "bern")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("links = [", "links = ", "not valid TOML"),
        ('["bern", "chur"]', '["bern", "Chur"]', "'Chur', which is none of the sites"),
        (', ["bern", "chur"]', "", "no links lead from basel to chur"),
        ('["bern", "chur"]', '"bern"', "a pair of two sites"),
        ("address", "adress", "no 'adress'"),
        ('address = "127.0.0.1:', 'address = "127.0.0.1 ', "HOST:PORT"),
        ("address", "# address", "one of them needs an address"),
        ("chur.crt", "basel.crt", "basel and chur have the same certificate"),
        ('"chur.crt"', "7", "text in quotes"),
        ("bern", "biel", "biel.crt"),
    ],
)
def test_a_bad_roster_is_named(tmp_path, old, new, message):
    roster, _ = write_roster(tmp_path)
    roster.write_text(roster.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        Sites(roster, "bern")


def test_dlearn_keys_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["dlearn-keys", "zürich"])
    keys.main()
    key = tmp_path / "zürich.key"
    before = key.read_bytes()
    assert key.stat().st_mode & 0o077 == 0
    (tmp_path / "zürich.crt").unlink()
    with pytest.raises(SystemExit, match="exists, and is left as it is"):
        keys.main()
    assert key.read_bytes() == before
    monkeypatch.setattr(sys, "argv", ["dlearn-keys", "../up"])
    with pytest.raises(SystemExit, match="cannot name a site"):
        keys.main()


COMING_BACK = """
import os, signal, sys, time, torch
from dlearn import ATCDIGing, Sites
roster, name, target, dies_at = sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4])
sites, x = Sites(roster, name), torch.zeros(1, dtype=torch.float64, requires_grad=True)
options = {"process_group": sites, "on_lost_rank": "continue", "timeout": 5}
optimizer = ATCDIGing([x], sites.topology, 0.3, **options)
print("from", optimizer.steps_taken, "at", round(x.item(), 3), flush=True)
while not os.path.exists("enough") or optimizer.steps_taken < int(open("enough").read()):
    if optimizer.steps_taken == dies_at:
        os.kill(os.getpid(), signal.SIGKILL)
    x.grad = x.detach() - target
    optimizer.step()
    time.sleep(0.002)
    if optimizer.lost_agents and abs(x.item() - 4) < 1e-6:
        print("without", optimizer.lost_agents, flush=True)
    if dies_at == -2 and not os.path.exists("enough"):
        open("soon", "w").write(str(optimizer.steps_taken + 150))
        os.rename("soon", "enough")
print("ends at", round(x.item(), 6), "without", optimizer.lost_agents)
"""


def test_a_killed_site_comes_back(tmp_path):
    roster, _ = write_roster(tmp_path)

    def site(name, dies_at=-1):
        return forked("-c", COMING_BACK, roster, name, TARGETS[name], dies_at, cwd=tmp_path)

    with site("basel", 10) as first, site("bern") as bern, site("chur") as chur:
        finish(first, -9)
        while "without [0]" not in bern.communicate(0.1)[0]:
            assert bern.poll() is None, bern.communicate(0)[0]
        with site("basel", -2) as basel:
            outputs = list(map(finish, (basel, bern, chur)))
    assert all("ends at 3.0 without []" in output for output in outputs)
    assert " at 4.0" in outputs[0]
    assert "from 0 " not in outputs[0]
    assert "basel is back" in outputs[2]
