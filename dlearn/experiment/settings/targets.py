"""Settings that name code: a user's own module or algorithm, given as `_target_`."""

import importlib.util
import inspect
import os
import sys
from pathlib import Path
from typing import Any

from hydra.utils import get_object
from torch import nn

from dlearn.errors import InputError
from dlearn.optim import DecentralizedOptimizer
from dlearn.solver.newton import Newton


def locate(target: Any) -> Any:
    _search_working_folder()
    try:
        return get_object(str(target))
    except Exception as error:  # Importing a user's file can raise anything.
        raise InputError(
            f"_target_={target} cannot be imported: {error.__cause__ or error}"
        ) from None


def is_newton(settings: dict[str, Any]) -> bool:
    return locate(settings["_target_"]) is Newton


def algorithm_class(settings: dict[str, Any]) -> type[DecentralizedOptimizer]:
    found = locate(settings["_target_"])
    if found is Newton:
        raise InputError("Newton is for linear problems: for a network use algorithm=atc_diging")
    if not (isinstance(found, type) and issubclass(found, DecentralizedOptimizer)):
        raise InputError(f"{settings['_target_']} is not a subclass of DecentralizedOptimizer")
    return found


def algorithm_options(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name != "_target_"}


def check_stored(settings: Any, folder: Path, trusted: Any = None) -> None:
    """A run folder may come from anyone, so it may only name models that are installed here.

    `trusted` is a target that the user has typed again.
    """
    if isinstance(settings, dict):
        target = settings.get("_target_")
        if target not in (None, trusted):
            _check_target(str(target), folder)
        settings = list(settings.values())
    for value in settings if isinstance(settings, list) else []:
        check_stored(value, folder, trusted)
    if isinstance(settings, str) and "${" in settings:
        raise InputError(f"{folder} stores the unresolved setting {settings}")


def _check_target(target: str, folder: Path) -> None:
    refusal = InputError(
        f"{folder} names the code {target}, which dlearn will not run on a file's word. A stored "
        "_target_ must lie outside the run's folder, and be a model class or a function that is "
        "annotated `-> nn.Module`. Resume also takes any _target_ that you type again."
    )
    _search_working_folder()
    parts = target.split(".")
    for end in range(1, len(parts)):
        try:
            spec = importlib.util.find_spec(".".join(parts[:end]))
        except (ImportError, ValueError):
            spec = None
        if spec is None:
            break
        inside = spec.has_location and Path(str(spec.origin)).resolve().is_relative_to(
            folder.resolve()
        )
        if inside or "__main__" in parts:
            raise refusal
    made = locate(target)
    if inspect.isfunction(made):
        made = made.__annotations__.get("return")
        made = nn.Module if made in ("nn.Module", "torch.nn.Module") else made
    if not (
        isinstance(made, type) and issubclass(made, nn.Module | DecentralizedOptimizer | Newton)
    ):
        raise refusal


def _search_working_folder() -> None:
    """`dlearn-train` should find a user's file as `python train.py` does."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
