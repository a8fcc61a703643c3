"""A run's settings as a plain dict: their checks, and how a resumed run may change them."""

import copy
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.utils import to_absolute_path
from omegaconf import OmegaConf

from dlearn.errors import InputError, check_count, check_number

Config = dict[str, Any]

PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"

# Where things are. Fingerprints guard what the files hold.
PLACES = (
    "data.path",
    "data.test_path",
    "data.root",
    "data.download",
    "topology.path",
    "topology.graphs",
    "sites",
    "device",
)
CHANGEABLE = (
    *PLACES,
    "steps",
    "tol",
    "checkpoint_every",
    "log_every",
    "timeout",
    "resume",
    "agents_changed",
)
SWITCHES = (
    "lr_redraw",
    "agents_changed",
    "topology.directed",
    "problem.intercept",
    "problem.penalize_intercept",
    "data.download",
    "data.standardize",
    "data.site_effects",
    "guarded",
    "topology.largest_component",
)
CHOICES = {
    "dtype": (None, "float32", "float64"),
    "schedule": ("constant", "linear", "cosine"),
    "optimizer": ("sgd", "adamw"),
}
# What earlier versions lack. The defaults of these keys must keep their results.
LATER_SETTINGS: Config = {
    "optimizer": "sgd",
    "max_grad_norm": None,
    "agents_changed": False,
    "guarded": False,
    "sites": None,
    "site": None,
}
LATER_IN_GROUPS = {
    "data": {
        *("standardize", "test_path", "include", "reference", "positive", "offset"),
        *("missing_values", "site_effects", "min_rows", "min_count"),
    },
    "problem": {"l1", "penalize_intercept"},
    "topology": {"largest_component"},
}


def completed(stored: Config) -> Config:
    """Stored settings, with defaults for those that came after the release that wrote them."""
    config = {**copy.deepcopy(LATER_SETTINGS), **copy.deepcopy(stored)}
    for group, defaults in LATER_IN_GROUPS.items():
        own = config.get(group)
        if not isinstance(own, dict):
            continue
        choice = CONF / group / f"{own.get('name')}.yaml"
        offered: Any = OmegaConf.load(choice) if choice.is_file() else {}
        for key in defaults & set(offered):
            own.setdefault(key, offered[key])
    if isinstance(config.get("topology"), dict):
        config["topology"] = {"bits": None, "message_loss": 0.0, "delay": 0, **config["topology"]}
    return config


def checked(config: Config) -> Config:
    """A copy with valid counts, and with absolute paths so that it can resume from anywhere."""
    config = copy.deepcopy(config)
    for key in ("topology", "data", "partition", "problem", "algorithm", "rivals"):
        if not isinstance(config.get(key), dict):
            raise InputError(f"{key} cannot be {config.get(key)!r}: see --help")
    for key, least in {"seed": 0, "batch_size": 1}.items():
        config[key] = check_count(key, config[key], least)
    for key in ("agents", "steps", "schedule_steps", "checkpoint_every", "log_every"):
        if config[key] is not None:
            config[key] = check_count(key, config[key], 0 if key == "steps" else 1)
    if config["agents_changed"] and config["resume"] is None:
        raise InputError("agents_changed is for a run that goes on: give resume=FOLDER too")
    check_number("momentum", config["momentum"], below=1)
    check_number("timeout", config["timeout"], 1e-3, 1e6)
    for key, value in flatten(config).items():
        is_unset = value is None and key == "problem.penalize_intercept"
        if key in SWITCHES and not (isinstance(value, bool) or is_unset):
            raise InputError(f"{key} must be true or false, got {value!r}")
    for key, allowed in CHOICES.items():
        if config[key] not in allowed:
            names = ", ".join(filter(None, allowed))
            raise InputError(f"{key} must be one of {names}; got {config[key]!r}")
    for group, key in (
        ("data", "path"),
        ("data", "test_path"),
        ("data", "root"),
        ("topology", "path"),
    ):
        if config[group].get(key) is not None:
            config[group][key] = _absolute(config[group][key])
    if config["sites"] is not None:
        config["sites"] = _absolute(str(config["sites"]))
    if config["site"] is not None:
        config["site"] = str(config["site"])
    if (config["sites"] is None) != (config["site"] is None) and config["resume"] is None:
        raise InputError("sites=FILE and site=NAME go together: the roster, and this site in it")
    graphs = config["topology"].get("graphs")
    if isinstance(graphs, list):
        config["topology"]["graphs"] = [
            _absolute(one) if os.path.isfile(_absolute(str(one))) else one for one in graphs
        ]
    return config


def typed_keys(overrides: list[str]) -> list[str]:
    """The keys on the command line. Hydra would let + add a misspelt one, and ~ remove any."""
    keys = []
    for override in overrides:
        written = override.partition("=")[0]
        keys.append(key := written.lstrip("+~"))
        is_open = key.startswith(("rivals", "hydra", "experiment"))
        if written == f"~{key}" and not is_open:
            raise InputError(f"{key} cannot be removed")
        if written == f"+{key}" and not (
            is_open or key.startswith(("problem.", "data.reference.", "data.missing_values."))
        ):
            raise InputError(f"there is no setting {key} for these choices: see --help")
    return keys


def flatten(config: Config, prefix: str = "") -> Config:
    """{"a": {"b": 1}} -> {"a.b": 1}."""
    flat = {}
    for key, value in config.items():
        is_group = isinstance(value, dict)
        flat.update(flatten(value, f"{prefix}{key}.") if is_group else {f"{prefix}{key}": value})
    return flat


def without(config: Config, keys: Iterable[str]) -> Config:
    """The flattened settings, less `keys`."""
    return {key: value for key, value in flatten(config).items() if key not in keys}


def resumed(stored: Config, given: Config, typed: list[str]) -> Config:
    """The stored settings, with the changeable ones that the command line names replaced."""
    config, before, after = copy.deepcopy(stored), flatten(stored), flatten(given)
    changeable: tuple[str, ...] = CHANGEABLE
    if given["agents_changed"]:  # The data says how many there are, and the steps must follow.
        changeable, config["agents"] = (*changeable, "agents", "lr"), given["agents"]
    if "experiment" in typed:
        typed = [*typed, *(key for key in after if key not in CHANGEABLE)]
    by_column = tuple(f"{key}." for key in typed if key.startswith("data."))
    for key in [*typed, *(key for key in after if key.startswith(by_column))]:
        if key in ("topology", "data", "partition", "problem", "algorithm"):
            key += "._target_" if key == "algorithm" else ".name"
        if key not in after or after[key] == before.get(key):
            continue
        if key not in changeable:
            raise InputError(
                f"this run has {key}={before.get(key)}, and cannot resume with {after[key]}. "
                "Leave that setting out, or start a new run."
            )
        group, _, name = key.rpartition(".")
        (config[group] if group else config)[name] = after[key]
    return config


def _absolute(path: Any) -> Any:
    """From the folder of the launch, which `hydra.job.chdir` leaves."""
    if isinstance(path, list):
        return [_absolute(one) for one in path]
    return os.path.abspath(to_absolute_path(os.path.expanduser(str(path))))
