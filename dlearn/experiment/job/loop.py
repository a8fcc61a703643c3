"""The training loop: logging, checkpoints, the progress bar and a clean stop on a signal."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from dlearn.errors import InputError
from dlearn.experiment.folder import checkpoint
from dlearn.experiment.folder.recorder import Recorder
from dlearn.experiment.folder.site_checkpoint import SiteCheckpoints
from dlearn.experiment.job import handover
from dlearn.experiment.job.assembly import Setup
from dlearn.experiment.trainers.interface import Metrics

CHECKPOINT_SECONDS = 60
# How long to train between looks at the clock and the signals.
STRETCH_SECONDS = 0.25
FEWEST_SHARED_STEPS = 4  # With other ranks each look is an exchange, which slow links make dear.


class Loop:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._trainer = setup, setup.trainer
        self.history: list[Metrics] = []
        self.seconds = 0.0
        self.signal = 0
        self.agent_changes: list[dict[str, Any]] = []  # who left and who joined, and when
        self.agents_changed = False  # since the checkpoint
        self._saved_step: int | None = None
        self._own = SiteCheckpoints(setup.transport) if setup.transport.between_sites else None

    def resume(self, folder: Path | None) -> None:
        """Go on from `folder`, if there is one."""
        setup, trainer, loaded = self._setup, self._trainer, None
        fit = partial(self._fit, folder or Path())
        if self._own:  # Even with no folder, since another site may have been given one.
            loaded = self._own.load(folder, fit)
        elif folder:
            loaded = checkpoint.load(folder, fit, setup.data.held, setup.transport)
        if loaded is None:
            return
        rows, shared = loaded
        self.history, self.seconds = shared["history"], shared["seconds"]
        self.agent_changes = shared.get("agent_changes", [])
        change = shared.get("handover")
        if change is None:
            trainer.restore(rows, shared["trainer"])
        else:
            trainer.take_over(rows, shared["trainer"], change)
            self.agent_changes.append(
                {"step": trainer.step, "left": change["left"], "joined": change["joined"]}
            )
            self.agents_changed = True
        if trainer.step > trainer.steps:
            raise InputError(f"this run is at step {trainer.step} already: steps cannot be lower")
        if self.agents_changed and trainer.step == trainer.steps:
            raise InputError(f"this run has taken its {trainer.step} steps: raise steps")

    def run(self, folder: Path, recorder: Recorder | None) -> str:
        """Train until the run ends, and return its status. Only a main rank has a `recorder`."""
        trainer, every = self._trainer, self._setup.config["checkpoint_every"]
        bar = tqdm(
            total=trainer.steps,
            initial=trainer.step,
            unit="step",
            leave=False,
            disable=None if recorder else True,  # None: only on a terminal
        )
        with bar, _caught_signals() as signals:
            if not self.history:
                self._record(recorder)
            if self.agents_changed:  # The folder's other files describe the new agents already.
                self._save(folder)
                self._saved_step = None
            fewest = FEWEST_SHARED_STEPS if self._setup.transport.size > 1 else 1
            stride, unsaved = fewest, 0.0
            while trainer.status is None and trainer.step < trainer.steps and not self.signal:
                began, first = time.monotonic(), trainer.step
                due = _next_multiple(first, every or trainer.steps)
                stop = min(due, first + stride, trainer.steps)
                while trainer.status is None and trainer.step < stop:
                    record = self._next_record()
                    trainer.advance(min(record, stop))
                    if trainer.step == record:
                        bar.set_postfix_str(_headline(self._record(recorder)), refresh=False)
                bar.update(trainer.step - first)

                # Every rank must take the same decisions, so they follow the slowest clock.
                own = torch.tensor([max(signals), time.monotonic() - began], dtype=torch.float64)
                caught, seconds = self._setup.transport.max(own).tolist()
                self.signal, self.seconds = int(caught), self.seconds + seconds
                speed = (trainer.step - first) / max(seconds, 1e-6)
                stride, unsaved = max(int(STRETCH_SECONDS * speed), fewest), unsaved + seconds
                if trainer.step == due if every else unsaved > CHECKPOINT_SECONDS:
                    self._save(folder)
                    unsaved = 0.0
            # The checkpoint leaves this last row out, as a longer run would not have logged it.
            last = None if self.history[-1]["step"] == trainer.step else self._measure()
            self._save(folder)
            if last:
                self._record(recorder, last)
        return trainer.status or ("interrupted" if trainer.step < trainer.steps else "max_steps")

    def _fit(self, folder: Path, content: dict[str, Any]) -> dict[str, Any]:
        setup, saved = self._setup, content["shared"]["identity"]
        now = setup.identity
        changed = [name for name, value in saved.items() if now.get(name) != value]
        if not changed:
            return content
        is_handover = set(changed) <= set(handover.MAY_CHANGE)
        if is_handover and setup.config["agents_changed"]:
            return handover.hand_over(content, folder, setup.data)
        name, hint = changed[0], ""
        if is_handover and setup.data.agent_names and not self._own:
            hint = " If a site has left or joined, add agents_changed=true."
        raise InputError(
            f"{folder / checkpoint.LATEST} does not match this run: its {name} was {saved[name]}, "
            f"and is now {now.get(name)}. Put back what changed, or start a new run.{hint}"
        )

    def _next_record(self) -> int:
        trainer, every = self._trainer, self._setup.config["log_every"]
        if every:
            return _next_multiple(trainer.step, every)
        record = self.history[-1]["step"]
        while record <= trainer.step:
            record = trainer.next_record(record)
        return record

    def _measure(self) -> Metrics:
        low, high = self._trainer.step_sizes.aminmax()
        sizes = {"step_size_min": low.item(), "step_size_max": high.item()}
        return {**self._trainer.measure(), **sizes}

    def _record(self, recorder: Recorder | None, row: Metrics | None = None) -> Metrics:
        self.history.append(row or self._measure())
        if recorder:
            recorder.add(self.history[-1], self._trainer.step_sizes)
        return self.history[-1]

    def _save(self, folder: Path) -> None:
        setup, trainer = self._setup, self._trainer
        if trainer.status == "diverged" or self._saved_step == trainer.step:
            return
        rows, state = trainer.save()
        shared = {
            "identity": setup.identity,
            "trainer": state,
            "history": self.history,
            "seconds": self.seconds,
            "agent_names": setup.data.agent_names,
            "agent_changes": self.agent_changes,
        }
        if self._own:
            self._own.save(folder, rows, shared)
        else:
            checkpoint.save(folder, rows, shared, setup.transport)
        self._saved_step = trainer.step


@contextmanager
def _caught_signals() -> Iterator[list[int]]:
    """Collect what torchrun passes on, so that the step under way can finish. A third stops now."""
    caught = [0]

    def note(number: int, frame: Any) -> None:
        caught.append(number)
        if len(caught) > 3:  # A launcher may pass on a signal that we also got ourselves.
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    for name in ("SIGHUP", "SIGQUIT"):  # Windows lacks them, and nohup has us ignore the first.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            numbers.append(getattr(signal, name))
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _next_multiple(step: int, interval: int) -> int:
    return (step // interval + 1) * interval


def _headline(row: Metrics) -> str:
    name = "loss" if row["residual"] is None else "residual"
    return f"{name} {row[name]:.3g}"
