"""One job from start to finish: settings in, a run folder out."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from hydra.utils import to_absolute_path
from omegaconf import OmegaConf

from dlearn.errors import InputError
from dlearn.experiment import compare
from dlearn.experiment.folder import location, plots, storage
from dlearn.experiment.folder.recorder import Recorder
from dlearn.experiment.job import ending, processes, report
from dlearn.experiment.job.assembly import Setup, set_up
from dlearn.experiment.job.loop import Loop
from dlearn.experiment.settings import config as settings
from dlearn.experiment.settings import targets
from dlearn.experiment.settings.config import CONF, Config
from dlearn.solver.advice import slow_graph
from dlearn.transport import Transport

log = logging.getLogger(__name__)


def run_job(config: Config, typed: list[str], target: Path, by_default: bool) -> int:
    """Run, and return the exit code.

    `typed` lists the keys on the command line. `target` is the run's folder or, if `by_default`,
    the folder to make one in.
    """
    config = settings.checked(config)
    everyone = processes.join(config["timeout"])

    def find_earlier() -> dict[str, Any] | None:
        return _earlier_run(config, typed, target, by_default) if everyone.rank == 0 else None

    earlier = None
    if found := everyone.share(find_earlier, settings.without(config, settings.PLACES))[0]:
        earlier, config = Path(found["folder"]), settings.resumed(found["config"], config, typed)
    with everyone.together():
        device = processes.pick_device(config["device"])
    # Only now are a resumed run's own device and timeout known.
    transport = processes.working_group(everyone, device, config["timeout"])
    rivals, graph = _rivals(config), None
    with ExitStack() as stack:
        if config["sites"] is not None:
            from dlearn.experiment.job import sites  # Only now, since it loads gRPC.

            transport = own = stack.enter_context(sites.connect(config, typed, everyone))
            transport.agree(sites.common_settings(config))
            graph = own.graph
        setup = set_up(config, transport, device, graph)
        return _train_all(setup, rivals, device, earlier if by_default else target, target, earlier)


def _train_all(
    setup: Setup,
    rivals: dict[str, Config],
    device: torch.device,
    destination: Path | None,
    target: Path,
    earlier: Path | None,
) -> int:
    transport = setup.transport
    code, run_folder = _train(setup, destination, target, earlier)
    for name, rival in rivals.items():
        place = run_folder / name
        statuses = transport.gather(location.status(place) if transport.is_main else None)
        status = statuses[transport.rank if transport.is_main else 0]
        if code <= 128 and "diverged" not in statuses:
            log.info("")
            setup = setup.with_settings(rival, device)
            outcome, _ = _train(setup, place, target, place if status else None)
            code = max(code, outcome)
    if rivals and transport.is_main:
        runs = compare.read_runs([run_folder])
        log.info("\n%s", compare.write_comparison(runs, run_folder))
    return code


def _earlier_run(
    config: Config, typed: list[str], target: Path, by_default: bool
) -> dict[str, Any] | None:
    """The folder and the settings of the run that this one continues, if any."""
    launch_id = processes.launch_id()
    earlier = location.find_restarted(target, by_default, launch_id, config) if launch_id else None
    if earlier is None and config["resume"] is not None:
        earlier = Path(to_absolute_path(os.path.expanduser(str(config["resume"])))).resolve()
    if not by_default and earlier != target.resolve():
        location.check_free(target)
    if earlier is None:
        return None
    stored = location.read_config(earlier)
    if missing := config.keys() - stored.keys():
        raise InputError(f"{earlier / location.CONFIG} is damaged: it lacks {sorted(missing)}")
    if stored != config:
        trusted = config["problem"].get("_target_") if "problem._target_" in typed else None
        targets.check_stored([stored["problem"], stored["algorithm"]], earlier, trusted)
    return {"folder": str(earlier), "config": settings.checked(stored)}


def _rivals(config: Config) -> dict[str, Config]:
    rivals = {}
    for name, lr in config["rivals"].items():
        path = CONF / "algorithm" / f"{name}.yaml"
        if not path.is_file():
            raise InputError(f"rivals names {name!r}, which is not an algorithm: see --help")
        algorithm = OmegaConf.to_container(OmegaConf.load(path))
        rivals[name] = {**config, "algorithm": algorithm, "lr": lr, "rivals": {}}
    return rivals


def _train(
    setup: Setup, destination: Path | None, parent: Path, earlier: Path | None
) -> tuple[int, Path]:
    """Only a main rank touches the disk. Without a `destination` it makes one in `parent`."""
    transport, loop, recorder = setup.transport, Loop(setup), None
    loop.resume(earlier)
    log.info("%s", report.opening(setup, loop))
    hint = slow_graph(setup.topology)
    if hint and transport.is_main:
        log.warning("%s", hint)
    with ExitStack() as stack:
        run_folder = parent
        with transport.together():
            if transport.is_main:
                run_folder = (destination or location.new_folder(parent)).resolve()
                stack.enter_context(location.claimed(run_folder, earlier))
                log.info("Writing  %s", report.shown(run_folder))
                recorder = _open(setup, loop, run_folder)
        stack.enter_context(_advice_on_lost_sites(transport, run_folder))
        status = loop.run(run_folder, recorder)
        results = ending.conclude(setup, loop, status)
        with transport.together():
            if transport.is_main:
                ending.write(results, setup, loop, run_folder)
    redrawn = setup.config["lr_redraw"]
    log.info("%s", report.closing(results.summary, results.coefficients, run_folder, redrawn))
    if transport.is_main:
        if status == "interrupted":
            log.warning("Saved. Continue with resume=%s", report.shown(run_folder))
        elif results.verdict:
            log.warning("%s", results.verdict)
    return 128 + loop.signal if status == "interrupted" else int(status == "diverged"), run_folder


@contextmanager
def _advice_on_lost_sites(transport: Transport, run_folder: Path) -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        if not transport.between_sites:
            raise
        raise ConnectionError(
            f"{error}\nTo go on, each site resumes its own folder: here, "
            f"resume={report.shown(run_folder)}"
        ) from error


def _open(setup: Setup, loop: Loop, run_folder: Path) -> Recorder:
    content = {
        "config": {**setup.config, "resume": None, "agents_changed": False},
        "launch": processes.launch_id(),
    }
    storage.write_json(run_folder / location.CONFIG, content)
    if loop.agents_changed:  # The earlier model suits the old scaling.
        ending.set_aside(run_folder, "before_change")
    setup.data.preprocessing.save(run_folder)
    recorder = Recorder(run_folder, loop.history)
    recorder.add_settings(setup.config)
    if loop.agents_changed or not (run_folder / "topology.png").exists():
        names = setup.data.agent_names or setup.topology.nodes
        steps = setup.trainer.step_sizes.tolist()
        picture = plots.png(plots.topology_figure(setup.topology, names, steps))
        storage.write_bytes(run_folder / "topology.png", picture)
        recorder.add_picture("topology", picture)
    return recorder
