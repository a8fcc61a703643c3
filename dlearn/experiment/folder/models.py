"""The models that a run trains, and `model.json`, which says how to rebuild one for prediction."""

import math
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor, nn

from dlearn.data import Preprocessing
from dlearn.errors import InputError, check_count
from dlearn.experiment.folder import storage
from dlearn.experiment.settings import targets
from dlearn.sparse import SparseRows, dense_batches

WEIGHTS, DESCRIPTION = "model.pt", "model.json"
BATCH_ROWS = 1024


def build_network(problem: dict[str, Any], shape: list[int], outputs: int) -> nn.Module:
    """The module for `problem`, for inputs of `shape`."""
    if "_target_" in problem:
        return _custom({k: v for k, v in problem.items() if k not in ("name", "l2")})
    layers: list[nn.Module] = []
    if problem["name"] == "cnn":
        if len(shape) != 3:
            raise InputError("problem=cnn needs images: for a table use problem=mlp")
        for channels in _widths("problem.channels", problem["channels"]):
            convolution = nn.Conv2d(shape[0], channels, 3, padding=1)
            layers += [convolution, nn.ReLU(), nn.MaxPool2d(2, ceil_mode=True)]
            shape = [channels, math.ceil(shape[1] / 2), math.ceil(shape[2] / 2)]
    layers.append(nn.Flatten())
    width = math.prod(shape)
    for hidden in _widths("problem.hidden", problem.get("hidden", [])):
        layers += [nn.Linear(width, hidden), nn.ReLU()]
        width = hidden
    return nn.Sequential(*layers, nn.Linear(width, outputs))


def save_model(folder: Path, model: nn.Module, description: dict[str, Any]) -> None:
    state = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
    storage.write_json(folder / DESCRIPTION, description)
    storage.write_tensors(folder / WEIGHTS, state)


def load_model(folder: str | Path) -> nn.Module:
    """The trained model, as a function of encoded features in the user's own units."""
    folder = Path(folder)
    if not (folder / WEIGHTS).is_file():
        raise InputError(f"{folder} has no {WEIGHTS}: its run diverged, or has not ended")
    about = storage.read_json(folder / DESCRIPTION, "kind", "shape", "outputs")
    state = storage.read_tensors(folder / WEIGHTS, "Resume the run to write it again.")
    try:
        if about["kind"] == "linear":
            inputs = math.prod(about["shape"])
            linear = _FlatLinear(inputs, about["outputs"], "bias" in state, dtype=torch.float64)
            linear.load_state_dict(state)
            return linear.eval()
        targets.check_stored(about["problem"], folder)
        network = build_network(about["problem"], about["shape"], about["outputs"])
        dtype = torch.float64 if about["dtype"] == "float64" else torch.float32
        network.to(dtype).load_state_dict(state)
        scaling = about["target_mean"], about["target_scale"]
    except (RuntimeError, KeyError, TypeError) as error:
        raise InputError(f"{folder / WEIGHTS} does not fit {DESCRIPTION}: {error}") from None
    return _InOwnUnits(network, Preprocessing.load(folder), dtype, *scaling).eval()


@torch.no_grad()
def apply_model(model: nn.Module, features: Tensor | SparseRows) -> Tensor:
    """The float64 outputs of a loaded model, for a table's rows or for uint8 images."""
    if isinstance(model, _FlatLinear) and isinstance(features, SparseRows):
        outputs = features @ model.weight.detach().T
        return outputs if model.bias is None else outputs + model.bias
    divisor = 255 if len(features.shape) > 2 else 1
    batches = dense_batches(features, BATCH_ROWS)
    return torch.cat([model(batch.double() / divisor) for batch in batches]).double()


class _FlatLinear(nn.Linear):
    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.flatten(1))


class _InOwnUnits(nn.Module):
    """A network is trained on standardised features, and on a standardised quantity."""

    def __init__(
        self,
        network: nn.Module,
        inputs: Preprocessing,
        dtype: torch.dtype,
        mean: float,
        scale: float,
    ):
        super().__init__()
        self.network, self.inputs, self.mean, self.scale = network, inputs, mean, scale
        self.dtype = dtype

    def forward(self, features: Tensor) -> Tensor:
        shape = (-1, *[1] * (features.ndim - 2))
        standard = (features - self.inputs.mean.view(shape)) / self.inputs.scale.view(shape)
        outputs = self.network(standard.to(self.dtype)).reshape(len(features), -1)
        return outputs.double() * self.scale + self.mean


def _custom(settings: dict[str, Any]) -> nn.Module:
    if settings["_target_"] is None:
        raise InputError("problem=custom needs problem._target_, such as my_models.Net")
    targets.locate(settings["_target_"])
    try:
        model = instantiate(settings, _convert_="all")
    except InstantiationException as error:
        raise InputError(
            f"{settings['_target_']} could not be built: {error.__cause__ or error}. "
            "Give its arguments as +problem.NAME=VALUE."
        ) from None
    if not isinstance(model, nn.Module):
        raise InputError(f"{settings['_target_']} must give an nn.Module, got {type(model)}")
    return model


def _widths(name: str, values: Any) -> list[int]:
    return [check_count(name, one) for one in (values if isinstance(values, list) else [values])]
