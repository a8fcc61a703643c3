"""What a neighbour's frames can and cannot do to a site."""

import json
import random
import threading
import tracemalloc

import networkx as nx
import pytest
import torch

from dlearn.transport.linked import resumable
from dlearn.transport.linked.frames import HEADER, NOTE
from dlearn.transport.linked.resumable import NUMBERS, ResumableLink
from dlearn.transport.linked.transport import GATHER, SUM
from dlearn.transport.memory import MemoryJob

EPOCH = 2  # of two sites, with no loss


def note(*content):
    text = json.dumps(content).encode()
    return HEADER.pack(NOTE, 0, len(text)) + text


def outcome_after(frames, call=lambda transport: transport.gather(None)):
    """What site 0 makes of `call`, when its neighbour sends these frames in place of its part."""

    def program(transport):
        transport.sum(torch.zeros(1))
        if transport.rank == 0:
            return call(transport)
        for frame in frames:
            transport.node.links.first[0].send(frame)
        return None

    return MemoryJob(nx.path_graph(2), timeout=5).run(program)[0]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (b"short", "makes no sense"),
        (HEADER.pack(NOTE, 0, 2**60), "makes no sense"),
        (HEADER.pack(NOTE, 0, 10**5) + b"[" * 10**5, "makes no sense"),
        (note("report", 7, [1, 1], 0, False), "makes no sense"),
        (note("report", 1, [1, 2**40], 0, False), "makes no sense"),
        (note("goodbye", {}), "makes no sense"),
        (note("halt", "\x1b[2Jenough" + "!" * 5000), "[2Jenough"),
        (HEADER.pack(EPOCH, GATHER, 2**60) + b"x", "too long"),
        (HEADER.pack(EPOCH, GATHER, 1) + b"xx", "too long"),
        (HEADER.pack(EPOCH, GATHER, 12) + b"\xff" * 12, "one entry of each"),
        (HEADER.pack(EPOCH, SUM, 4) + bytes(4), "out of step"),
    ],
    ids=range(11),
)
def test_a_frame_that_no_dlearn_would_send_ends_the_run_with_little_memory(frame, message):
    outcome_after([])  # for the imports
    tracemalloc.start()
    error = outcome_after([frame])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(error, ConnectionError)
    assert message in str(error)
    assert str(error).isprintable()
    assert len(str(error)) <= 1000
    assert peak < 2**22


def test_gathered_values_that_are_no_json_are_named():
    entry = (1).to_bytes(4) + (3).to_bytes(8) + b"\x80\x04K"
    error = outcome_after([HEADER.pack(EPOCH, GATHER, len(entry)) + entry])
    assert isinstance(error, ConnectionError)
    assert "site 1 sent" in str(error)


def test_random_notes_give_only_connection_errors():
    draw = random.Random(0)
    values = [0, 1, -1, 2**70, 1.5, None, True, "x", [], [1, 1], [1, 3], [[0]], {"a": 1}]
    for _ in range(150):
        kind = draw.choice(["ready", "welcome", "goodbye", "report", "halt", "alive", 3, []])
        frame = note(kind, *draw.choices(values, k=draw.randint(0, 4)))
        assert isinstance(outcome_after([frame]), ConnectionError), frame


def test_a_link_reads_only_so_far_ahead_of_what_is_used(monkeypatch):
    monkeypatch.setattr(resumable, "WINDOW", 10_000)
    arrived, asked_for = [], threading.Semaphore(0)
    link = ResumableLink(1, arrived.append)

    def frames():
        for number in range(1, 100):
            asked_for.release()
            yield NUMBERS.pack(number, 0) + bytes(2000 - resumable.FRAME_COST)

    reader = threading.Thread(target=link.read, args=(link.attach(), frames()))
    reader.start()
    for taken in (6, 7):
        for _ in range(7 if taken == 6 else 1):
            assert asked_for.acquire(timeout=30)
        assert not asked_for.acquire(timeout=0.1)
        assert len(arrived) == taken
        link.release(len(arrived[0].frame))
    link.close()
    reader.join()
