"""A thread of gloo's that outlives the program can abort it, so none may be left."""

import sys

import pytest
from support import finish, started, torchrun

WATCH_THREADS = """
import atexit, contextlib, pathlib, time
def is_running():
    for path in pathlib.Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if "gloo_runloop" in path.read_text():
                return True
    return False
@atexit.register
def look_last():
    deadline = time.monotonic() + 10  # A thread that has ended stays in /proc for a moment.
    while is_running() and time.monotonic() < deadline:
        time.sleep(0.05)
    print(f"threads at the end: {is_running()}", flush=True)
"""
COMMAND = """
from dlearn.experiment.cli import main
try:
    main()
finally:
    print(f"threads at work: {is_running()}")
"""
LOOP = """
@atexit.register
def talk_too_late():
    try:
        optimizer.consensus_error()
    except ConnectionError as error:
        print(error)
import torch, torch.distributed as dist
from dlearn import ATCDIGing, Topology
dist.init_process_group("gloo")
model = torch.nn.Linear(600, 600)  # Long messages have connections of their own.
optimizer = ATCDIGing(model, Topology.ring(2), lr=0.1, on_lost_rank=MODE)
model(torch.ones(600)).sum().backward()
optimizer.step()
optimizer.average_model(model)
print(f"threads at work: {is_running()}")
dist.destroy_process_group()
"""
PROGRAMS = {
    "command": COMMAND,
    "loop": 'MODE = "raise"' + LOOP,
    "continue": 'MODE = "continue"' + LOOP,
}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the threads' names from /proc")
@pytest.mark.parametrize("program", PROGRAMS)
def test_gloos_threads_end_before_the_interpreter(program, tmp_path):
    (tmp_path / "job.py").write_text(WATCH_THREADS + PROGRAMS[program])
    with started(*torchrun(2), "job.py", "problem=mlp", "steps=3", cwd=tmp_path) as process:
        output = finish(process)
    assert output.count("threads at work: True") == 2, output
    assert output.count("threads at the end: False") == 2, output
    if program == "loop":
        assert output.count("the process group has been destroyed") == 2, output
