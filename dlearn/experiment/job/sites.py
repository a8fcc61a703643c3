"""`sites=FILE site=NAME`: this process is one site of a job between organisations."""

from dlearn.errors import InputError
from dlearn.experiment.settings.config import PLACES, Config, without
from dlearn.transport import Transport
from dlearn.transport.sites import Sites

# What each site sets for itself. None of it is sent, since it may hold paths and cells.
OWN_SETTINGS = (
    *PLACES,
    *("site", "resume", "timeout", "guarded"),
    *("data.encoding", "data.delimiter", "data.decimal", "data.header", "data.sheet"),
    *("data.missing_values", "data.min_rows", "data.min_count"),
)


def connect(config: Config, typed: list[str], cluster: Transport) -> Sites:
    """This site's links. Nothing is sent yet."""
    if cluster.size > 1:
        raise InputError("under sites=, a site is one process: start it without torchrun")
    if "topology" in typed:
        raise InputError("under sites=, the roster's links are the graph: leave topology= out")
    if config["agents_changed"]:
        raise InputError(
            "agents_changed needs every agent's model in one checkpoint, and under sites= no "
            "checkpoint leaves its site: start a new run with the new roster"
        )
    return Sites(config["sites"], config["site"], timeout=config["timeout"])


def common_settings(config: Config) -> Config:
    """Those that all sites must have alike."""
    nested = tuple(f"{key}." for key in OWN_SETTINGS)
    settings = without(config, OWN_SETTINGS)
    return {key: value for key, value in settings.items() if not key.startswith(nested)}
