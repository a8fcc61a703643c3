"""Channel: one run's messages, labelled so that no other run or step can take them for its own."""

import zlib
from collections.abc import Callable

from dlearn.transport.interface import DEFAULT_TIMEOUT, KEEP_IN_STEP, Label, Messages, NoAnswer
from dlearn.transport.placement import Placement


class Channel:
    """Sends contiguous tensors that lie on `device`. Every rank must open it at the same point."""

    def __init__(
        self, placement: Placement, timeout: float = DEFAULT_TIMEOUT, number: int | None = None
    ) -> None:
        self.placement, self.timeout, self.device = placement, timeout, placement.transport.device
        self.number = placement.transport.new_channel() if number is None else number

    def exchange(self, step: int, incoming: Messages, outgoing: Messages, topic: str) -> None:
        """Send `outgoing`, and fill `incoming`. Both ends must name the same step and topic."""
        self.start(step, incoming, outgoing, topic)()

    def start(
        self, step: int, incoming: Messages, outgoing: Messages, topic: str
    ) -> Callable[[], None]:
        """Begin an `exchange`, and return the call that waits for its end."""
        tag = hash((self.number, step, zlib.crc32(topic.encode()))) % 2**30
        moment = f"in {topic}" if topic.endswith("()") else f"at step {step}"
        label = Label(self.number, tag, moment, self.timeout)
        try:
            wait = self.placement.transport.start(label, incoming, outgoing)
        except NoAnswer as fault:
            raise self._explained(fault, moment) from fault.__cause__

        def finish() -> None:
            try:
                wait()
            except NoAnswer as fault:
                raise self._explained(fault, moment) from fault.__cause__

        return finish

    def _explained(self, fault: NoAnswer, moment: str) -> ConnectionError:
        here, peers, answers = self.placement.transport.rank, fault.peers, fault.whereabouts
        names = " or ".join(map(self.placement.describe, peers))
        # A neighbour may itself be waiting for the rank that is really at fault.
        absent = [rank for rank, answer in enumerate(answers) if answer is None]
        if answers and not absent:
            whereabouts = ", ".join(f"rank {peer} is {answers[peer]}" for peer in peers)
            return ConnectionError(
                f"rank {here} waited {moment} for {names}. No rank has died, but they "
                f"are out of step: {whereabouts}. {KEEP_IN_STEP}"
            )
        others = [rank for rank in absent if rank not in peers]
        return ConnectionError(
            f"rank {here} lost its neighbour {names} {moment}: it has ended, is out of "
            f"step, or was silent for the timeout of {self.timeout:g} s. "
            + (f"No word either from ranks {others}. " if others else "")
            + KEEP_IN_STEP
        )
