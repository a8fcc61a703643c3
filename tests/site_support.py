"""Rosters on loopback, and sites as threads of this process."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise

from support import free_port

from dlearn.transport.keys import write_keys

NAMES = ["basel", "bern", "chur"]


def write_roster(folder, links=None, addresses=None, file="sites.toml", names=NAMES):
    """By default a path whose second site only dials out. Returns the file and the addresses."""
    folder.mkdir(exist_ok=True)
    if addresses is None:
        addresses = {name: f"127.0.0.1:{free_port()}" for name in names if name != names[1]}
    lines = [f"links = {json.dumps(links or list(pairwise(names)))}"]
    for name in names:
        if not (folder / f"{name}.crt").exists():
            write_keys(name, folder)
        lines += [f"[sites.{name}]", f'certificate = "{name}.crt"']
        lines += [f'address = "{addresses[name]}"'] if name in addresses else []
    (folder / file).write_text("\n".join(lines))
    return folder / file, addresses


def on_each(program, arguments=NAMES):
    """Each thread's result, or its error."""
    with ThreadPoolExecutor(len(arguments)) as pool:
        jobs = [pool.submit(program, argument) for argument in arguments]
    return [job.exception() or job.result() for job in jobs]


class Tunnel:
    """Forwards a port, keeps what passes, and breaks its connections on demand."""

    def __init__(self, address):
        self._target = ("127.0.0.1", int(address.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.seen, self.breaks, self._open = bytearray(), 0, []
        self.break_after = None  # bytes
        self._down_until = 0.0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *error):
        self._open.append(self._listener)
        self._break()

    def go_down(self, seconds):
        self._down_until = time.monotonic() + seconds
        self._break()

    def _break(self):
        while self._open:
            with suppress(OSError, IndexError), self._open.pop() as end:
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                try:
                    if time.monotonic() < self._down_until:
                        raise ConnectionRefusedError
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._open += [near, far]
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        with suppress(OSError):
            while content := source.recv(2**16):
                self.seen += content
                if self.break_after and len(self.seen) > (self.breaks + 1) * self.break_after:
                    self.breaks += 1
                    self._break()
                target.sendall(content)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
