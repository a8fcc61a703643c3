"""Real processes that are forked from one which has imported torch, as that takes seconds."""

import atexit
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from multiprocessing import forkserver
from pathlib import Path
from unittest import mock

from support import ROOT, environment, free_port

SERVER = multiprocessing.get_context("forkserver")
SERVER.set_forkserver_preload(["forks", "pytest", "dlearn.experiment.job.run", "torch._dynamo"])


def start_server():
    with mock.patch.dict(os.environ, environment()):
        forkserver.ensure_running()


class Fork:
    """As much of `subprocess.Popen` as the tests need."""

    def __init__(self, arguments, cwd, env, log):
        self._log = log
        self._process = SERVER.Process(target=_main, args=(arguments, cwd, env, log))
        start_server()
        self._process.start()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self._process.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self, timeout):
        self._process.join(timeout)
        return self._log.read_text(), None


@contextmanager
def forked(*arguments, cwd=ROOT, **variables):
    """Like `support.started`, for a script or `-c` and its arguments."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "output")
        log.touch()
        process = Fork(list(map(str, arguments)), cwd, environment(**variables), log)
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def forked_ranks(size, *arguments, cwd=ROOT):
    """A job without torchrun, which would end all ranks when one fails."""
    job = {"WORLD_SIZE": size, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    with ExitStack() as stack:
        yield [
            stack.enter_context(forked(*arguments, cwd=cwd, RANK=rank, **job))
            for rank in range(size)
        ]


def _main(arguments, cwd, env, log):
    os.chdir(cwd)
    os.environ.update(env)
    with open(log, "a") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    multiprocessing.set_start_method("fork", force=True)
    try:
        if arguments[0] == "-c":
            sys.argv = ["-c", *arguments[2:]]
            exec(arguments[1], {"__name__": "__main__"})
        else:
            sys.argv = arguments
            runpy.run_path(arguments[0], run_name="__main__")
    finally:
        atexit._run_exitfuncs()
