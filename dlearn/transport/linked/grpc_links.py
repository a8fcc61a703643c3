"""Links over gRPC with mutual TLS: one two-way stream to each neighbour, who is pinned."""

import json
import logging
import os
import secrets
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from dlearn import __version__
from dlearn.errors import InputError
from dlearn.transport.interface import check_version
from dlearn.transport.linked.links import MAX_FRAME, Closed, Event, Links, Mismatch, Restarted
from dlearn.transport.linked.resumable import ResumableLink
from dlearn.transport.roster import Roster

# gRPC reads these on import. Its own fork handlers would hang a DataLoader's workers, which never
# use it. Its log would repeat ours, in its own words.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

import grpc

log = logging.getLogger(__name__)

SERVICE, METHOD, HELLO = "dlearn.Sites", "Link", "dlearn-hello"
REDIAL_SECONDS, HANDSHAKE_SECONDS, LOG_SECONDS = 0.2, 5.0, 60.0
TWIN_SECONDS = 2.0  # for a process that has ended to be missed, before its successor is refused
OPTIONS = [
    ("grpc.max_receive_message_length", MAX_FRAME + 1024),
    ("grpc.so_reuseport", 0),  # It would share a port that is in use, without a word.
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.min_reconnect_backoff_ms", 5000),  # which is how long one attempt may take
]
# TCP alone waits ever longer during an outage, and would miss its end by minutes.
KEEP_ALIVE = [
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 5000),
    ("grpc.http2.ping_timeout_ms", 5000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
]


class GrpcLinks(Links):
    """Links that `mend` are dialled again when they break. Others count their rank as ended."""

    def __init__(self, roster: Roster, rank: int, key: bytes, mend: bool) -> None:
        self._roster, self._rank, self._key, self._mend = roster, rank, key, mend
        self._options = OPTIONS + KEEP_ALIVE if mend else OPTIONS
        self._events: SimpleQueue[Event] = SimpleQueue()
        self._links = {p: ResumableLink(p, self._events.put) for p in sorted(roster.graph[rank])}
        self.first = dict(self._links)
        self._process, self._retired = secrets.token_hex(8), deque[str](maxlen=64)
        self._troubles: dict[int, str] = {}
        self._logged: dict[str, float] = {}
        self._unexplained = deque[float](maxlen=64)  # when connections came that made no call yet
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._server: Any = None
        self._calls: dict[int, Any] = {}

    def listen(self, address: str) -> int:
        """Returns the port."""
        sites = self._roster.sites
        # All listed sites may say who they are, so that one that is no neighbour can be told so.
        config = grpc.ssl_server_certificate_configuration(
            [(self._key, sites[self._rank].certificate.pem)],
            b"".join(site.certificate.pem for site in sites),
        )
        credentials = grpc.dynamic_ssl_server_credentials(config, self._note_connection, True)
        handlers = {METHOD: grpc.stream_stream_rpc_method_handler(self._answer)}
        server = grpc.server(
            _Daemons(),
            [grpc.method_handlers_generic_handler(SERVICE, handlers)],
            options=self._options,
            maximum_concurrent_rpcs=8 * len(sites),
        )
        try:
            port = server.add_secure_port(address, credentials)
        except RuntimeError:
            raise InputError(
                f"cannot listen on {address}: the port is in use, or needs privileges. End the "
                "process that has it, or choose another in the roster"
            ) from None
        server.start()
        self._server = server
        _in_background(self._watch_for_strangers)
        return port

    def dial(self, addresses: dict[int, str]) -> None:
        for peer, address in addresses.items():
            _in_background(self._keep_dialling, peer, address)

    def events(self, patience: float) -> list[Event]:
        events = []
        if patience:
            with suppress(Empty):
                events.append(self._events.get(timeout=patience))
        return events + [self._events.get() for _ in range(self._events.qsize())]

    def now(self) -> float:
        return time.monotonic()

    def trouble(self, peer: int) -> str | None:
        return None if peer in self._links and self._links[peer].is_connected else self._why(peer)

    def close(self) -> None:
        self._closed.set()
        for link in self._links.values():
            link.close()
        for call in list(self._calls.values()):
            call.cancel()
        if self._server:
            self._server.stop(None).wait(5)

    def _why(self, peer: int) -> str | None:
        if peer in self._links and "handshake" in self._logged and peer not in self._troubles:
            return "a caller was turned away, so its certificate may not be the one in this roster"
        return self._troubles.get(peer)

    def _keep_dialling(self, peer: int, address: str) -> None:
        theirs, own = (self._roster.sites[rank].certificate for rank in (peer, self._rank))
        credentials = grpc.ssl_channel_credentials(theirs.pem, self._key, own.pem)
        options = [*self._options, ("grpc.ssl_target_name_override", theirs.host)]
        while not self._closed.is_set() and not self._links[peer].is_closed:
            with grpc.secure_channel(address, credentials, options) as channel:
                try:
                    self._call(peer, channel)
                except grpc.RpcError as error:
                    self._note_failure(peer, address, error)
                except InputError as error:
                    self._refuse(peer, str(error))
            is_absent = "no answer" in self._troubles.get(peer, "no answer")
            self._closed.wait(REDIAL_SECONDS if is_absent else 5 * REDIAL_SECONDS)

    def _call(self, peer: int, channel: Any) -> None:
        attached: SimpleQueue[Iterator[bytes]] = SimpleQueue()

        def requests() -> Iterator[bytes]:
            yield from attached.get()

        open_stream = channel.stream_stream(f"/{SERVICE}/{METHOD}")
        call = self._calls[peer] = open_stream(requests(), metadata=self._hello())
        try:
            hello = dict(call.initial_metadata() or ()).get(HELLO)
            if hello is None:
                next(call, None)  # It raises the reason.
                return
            link = self._link_for(peer, hello)
            connection = link.attach()
            attached.put(link.write(connection))
            self._read(link, connection, call)
        finally:
            attached.put(iter(()))
            call.cancel()

    def _answer(self, requests: Iterator[bytes], context: Any) -> Iterator[bytes]:
        with suppress(IndexError):
            self._unexplained.pop()
        try:
            peer = self._caller(context)
        except InputError as error:
            self._log_once(str(error), f"Turned away {context.peer()}: {error}.")
            context.abort(grpc.StatusCode.PERMISSION_DENIED, str(error))
        try:
            link = self._link_for(peer, dict(context.invocation_metadata()).get(HELLO, ""))
        except InputError as error:
            self._refuse(peer, str(error))
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, str(error))
        context.send_initial_metadata(self._hello())
        connection = link.attach()
        _in_background(self._read, link, connection, requests)
        yield from link.write(connection)

    def _caller(self, context: Any) -> int:
        """TLS has shown that the caller holds the key of this certificate."""
        sites, [shown] = self._roster.sites, context.auth_context().get("x509_pem_cert", [b""])
        der = ssl.PEM_cert_to_DER_cert(shown.decode().strip())
        peer = next((rank for rank, site in enumerate(sites) if site.certificate.der == der), None)
        if peer is None:
            raise InputError("its certificate is not in the roster")
        name, here = sites[peer].name, sites[self._rank].name
        claimed = _parsed(dict(context.invocation_metadata()).get(HELLO, "")).get("name", name)
        if claimed != name:
            raise InputError(f"it has the certificate of {name}, and claims another's name")
        if peer not in self._links:
            raise InputError(f"{name} is no neighbour of {here} in the roster of {here}")
        return peer

    def _hello(self) -> list[tuple[str, str]]:
        own = {
            "name": self._roster.sites[self._rank].name,
            "version": __version__,
            "roster": self._roster.digests,
            "process": self._process,
        }
        return [(HELLO, json.dumps(own))]

    def _link_for(self, peer: int, hello: str) -> ResumableLink:
        said, (here, there) = _parsed(hello), (self._roster.names[r] for r in (self._rank, peer))
        check_version(here, there, str(said.get("version"))[:20])
        theirs = said.get("roster")
        for part, digest in self._roster.digests.items():
            if not isinstance(theirs, dict) or theirs.get(part) != digest:
                raise InputError(
                    f"the rosters of {here} and {there} differ in their {part}: give all sites "
                    "the same roster and certificates"
                )
        process, link = str(said.get("process")), self._links[peer]
        if link.process not in (None, process) and link.stays_alive(TWIN_SECONDS):
            raise InputError(f"{there} has been started twice: another process of it is in the job")
        with self._lock:
            link = self._links[peer]
            if process in self._retired or link.is_closed:
                raise InputError(f"{there} has been started twice, and this is the earlier process")
            if link.process not in (None, process):
                self._retired.append(str(link.process))
                link.close()
                link = self._links[peer] = ResumableLink(peer, self._events.put)
                self._events.put(Restarted(link))
            link.process = process
        self._troubles.pop(peer, None)
        return link

    def _read(self, link: ResumableLink, connection: int, frames: Iterator[bytes]) -> None:
        with suppress(grpc.RpcError):
            link.read(connection, frames)
        if not self._mend:
            link.close()
            self._events.put(Closed(link))

    def _note_failure(self, peer: int, address: str, error: Any) -> None:
        details = "".join(filter(str.isprintable, error.details() or ""))[:500]
        if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
            self._refuse(peer, details)
        elif error.code() == grpc.StatusCode.PERMISSION_DENIED:
            self._refuse(peer, f"{self._roster.names[peer]} turns this site away: {details}")
        elif "CERTIFICATE_VERIFY_FAILED" in details or "verification" in details:
            self._troubles[peer] = f"the certificate at {address} is not the one in this roster"
        elif any(
            sign in details.lower() for sign in ("ssl", "tls", "socket closed", "stream removed")
        ):
            self._troubles[peer] = (
                f"{address} ends the handshake, so its roster may hold another certificate for "
                "this site"
            )
        else:
            self._troubles[peer] = f"no answer at {address}"

    def _refuse(self, peer: int, reason: str) -> None:
        if self._troubles.get(peer) != reason and not self._closed.is_set():
            self._troubles[peer] = reason
            self._events.put(Mismatch(reason))

    def _note_connection(self) -> None:
        """gRPC asks for new certificates before each handshake, and tells of no failed one."""
        self._unexplained.append(time.monotonic())

    def _watch_for_strangers(self) -> None:
        while not self._closed.wait(0.5):
            with suppress(IndexError):
                while time.monotonic() - self._unexplained[0] > HANDSHAKE_SECONDS:
                    self._unexplained.popleft()
                    self._log_once(
                        "handshake",
                        "Turned away a caller that failed the TLS handshake: a stranger, a site "
                        "whose certificates differ from this roster's, or a link that broke.",
                    )

    def _log_once(self, kind: str, message: str) -> None:
        """A caller that keeps trying must not fill the log."""
        if time.monotonic() - self._logged.get(kind, -LOG_SECONDS) >= LOG_SECONDS:
            self._logged[kind] = time.monotonic()
            log.warning("%s", message)


class _Daemons(Executor):
    """Python would wait for a pool's threads at exit, before anything could end their streams."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()

        def run() -> None:
            try:
                future.set_result(function(*arguments, **options))
            except BaseException as error:
                future.set_exception(error)

        _in_background(run)
        return future


def _in_background(function: Callable[..., Any], *arguments: Any) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()


def _parsed(hello: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(said := json.loads(hello), dict):
            return said
    return {}
