"""`dlearn-train`: Hydra composes the settings, and faults become a few lines and an exit code."""

import logging
import os
import re
import signal
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dlearn.errors import InputError, is_out_of_memory
from dlearn.experiment.settings.config import CONF, typed_keys
from dlearn.files.output import tolerate_any_text


def main() -> None:
    codes = [0]
    tolerate_any_text()

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def job(settings: DictConfig) -> None:
        codes.append(_run(settings))  # A failed job does not end a sweep, but a signal does.
        if codes[-1] > 128:
            sys.exit(codes[-1])

    # Without huge pages, a step on large matrices spends most of its time in page faults.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, where it would print a traceback.
    try:
        job()
    except (HydraException, OmegaConfBaseException, OSError) as error:
        message = str(error).split("\nTo append")[0].split("\nConfig search path")[0]
        if key := re.search(r"override '(data\.reference\.[^']+)'", message):
            message += f" Write it with a plus, as in +{key[1]}=LEVEL."
        print(f"Error: {message.strip()}\nSee --help for the settings.", file=sys.stderr)
        codes.append(1)
    sys.exit(max(codes))


def _run(settings: DictConfig) -> int:
    hydra_settings = HydraConfig.get()
    overrides = list(hydra_settings.overrides.task)
    in_sweep = hydra_settings.mode == hydra.types.RunMode.MULTIRUN
    by_default = not in_sweep and hydra_settings.run.dir == "outputs"
    if hydra_settings.runtime.cwd not in sys.path:  # A user's own modules are found from there.
        sys.path.append(hydra_settings.runtime.cwd)
    _log_to_console(quiet=_rank() > 0)
    if in_sweep:
        logging.getLogger("dlearn").info("\n#%s %s", hydra_settings.job.num, " ".join(overrides))
    try:
        config = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
        assert isinstance(config, dict)
        typed = typed_keys(overrides)

        from dlearn.experiment.job.run import run_job  # Only now, since it loads torch.

        target = Path(hydra_settings.runtime.output_dir)
        return run_job({str(k): v for k, v in config.items()}, typed, target, by_default)
    except (InputError, OSError, OmegaConfBaseException) as error:
        print(f"Error: {error}", file=sys.stderr, flush=True)
        return 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        remedy = "use fewer agents, features or classes, or more processes on more machines"
        print(f"Error: this run needs more memory than it can get: {remedy}.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 128 + signal.SIGINT


def _rank() -> int:
    return int(os.environ.get("RANK", 0)) if int(os.environ.get("WORLD_SIZE", 1)) > 1 else 0


def _log_to_console(quiet: bool) -> None:
    """Reports go to stdout and warnings to stderr; of several processes, only the first reports."""
    reports, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    reports.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("dlearn")
    logger.handlers, logger.propagate = [reports, warnings], False
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
