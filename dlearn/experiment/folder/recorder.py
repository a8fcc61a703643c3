"""Writes the metrics as they come, to `metrics.csv` and to TensorBoard."""

import io
import math
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard.summary import hparams

from dlearn.experiment.folder import storage
from dlearn.experiment.folder.location import METRICS
from dlearn.experiment.settings.config import Config, flatten
from dlearn.experiment.trainers.interface import Metrics

# These fall through many decades, which TensorBoard's linear axis would flatten to zero.
ERRORS = ("residual", "gradient_norm", "consensus_error", "tracking_error")
MAX_STEP_CURVES = 16


class Recorder:
    """It writes in the caller's thread, unlike `SummaryWriter`, so a full disk raises at once."""

    def __init__(self, folder: Path, history: list[Metrics]) -> None:
        """`history` holds the rows up to a checkpoint. Whatever was logged after them goes."""
        earlier = len(list(folder.glob("events.out.tfevents.*")))
        self._events = folder / f"events.out.tfevents.{int(time.time())}.dlearn.{earlier:04d}"
        self._table, self._has_header = folder / METRICS, bool(history)
        lines = [list(history[0]), *(row.values() for row in history)] if history else []
        storage.write_bytes(self._table, b"".join(map(_line, lines)))
        self._write(0, file_version="brain.Event:2")
        if earlier:
            first_lost = history[-1]["step"] + 1 if history else 1
            # TensorBoard takes the first START for the run's own, and purges at later ones.
            for _ in range(2):
                self._write(first_lost, session_log=SessionLog(status=SessionLog.START))

    def add(self, row: Metrics, step_sizes: Tensor) -> None:
        _append(self._table, (b"" if self._has_header else _line(row)) + _line(row.values()))
        self._has_header = True
        known = {name: value for name, value in row.items() if value is not None and name != "step"}
        scalars = {_tag(name): value for name, value in known.items()}
        scalars.update({f"log10/{k}": math.log10(known[k]) for k in ERRORS if known.get(k, 0) > 0})
        if len(step_sizes) <= MAX_STEP_CURVES:
            scalars.update({f"step_size/agent_{i}": s for i, s in enumerate(step_sizes.tolist())})
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._write(row["step"], summary=Summary(value=values))

    def add_picture(self, tag: str, png: bytes) -> None:
        width, height = (int.from_bytes(png[at : at + 4]) for at in (16, 20))
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._write(0, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def add_settings(self, config: Config) -> None:
        settings = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in flatten(config).items()
            if value is not None
        }
        settings["lr"] = str(config["lr"])  # TensorBoard needs one type per key across runs.
        shown = ("metrics/loss", "log10/residual", "test/accuracy", "test/rmse")
        experiment, start, _ = hparams(settings, dict.fromkeys(shown, 0))
        for summary in (experiment, start):
            self._write(0, summary=summary)

    def _write(self, step: int, **content: Any) -> None:
        record = io.BytesIO()
        RecordWriter(record).write(
            Event(wall_time=time.time(), step=step, **content).SerializeToString()
        )
        _append(self._events, record.getvalue())


def _tag(name: str) -> str:
    for group in ("test", "step_size"):
        if name.startswith(group):
            return f"{group}/{name.removeprefix(group + '_')}"
    return f"traffic/{name}" if name in ("gossip_rounds", "bytes_sent") else f"metrics/{name}"


def _line(cells: Any) -> bytes:
    return (",".join("" if cell is None else str(cell) for cell in cells) + "\n").encode()


def _append(path: Path, content: bytes) -> None:
    try:
        with open(path, "ab") as file:
            file.write(content)
    except OSError as error:
        raise storage.unwritable(path, error) from error
