"""MNIST, Fashion-MNIST and CIFAR-10, with their official test sets."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torchvision import datasets
from torchvision.datasets.mnist import read_image_file, read_label_file

from dlearn.data.dataset import Request, Samples
from dlearn.data.images.cifar import read_batch
from dlearn.data.preprocessing import Schema
from dlearn.errors import InputError
from dlearn.files.unpack import read_bytes, reading

CIFAR_CLASSES = "airplane automobile bird cat deer dog frog horse ship truck"

Part = tuple[np.ndarray, np.ndarray]  # uint8 images [rows, channels, height, width], and labels


def mnist(request: Request) -> Samples:
    fashion = request.data["name"] == "fashion_mnist"
    source = datasets.FashionMNIST if fashion else datasets.MNIST
    names = [name.removesuffix(".gz") for name, _ in source.resources]
    paths = _find(request, source, f"{source.__name__}/raw", names, source.mirrors[0])
    parts = [_read_idx(*paths[:2]), _read_idx(*paths[2:])]
    classes = source.classes if fashion else [str(digit) for digit in range(10)]
    return _samples(request, parts, list(classes))


def cifar10(request: Request) -> Samples:
    source = datasets.CIFAR10
    names = [name for name, _ in source.train_list + source.test_list]
    paths = _find(request, source, source.base_folder, names, source.url)
    return _samples(request, [read_batch(path) for path in paths], CIFAR_CLASSES.split())


def _find(
    request: Request, source: type, subfolder: str, names: Sequence[str], origin: str
) -> list[Path]:
    """The files, packed or not, in torchvision's subfolder of the root or in the root itself."""
    request.require_task("classification")
    root = Path(str(request.data.get("root") or "data")).expanduser().absolute()
    download = request.data.get("download", False)
    if not isinstance(download, bool):
        raise InputError(f"data.download must be true or false, got {download!r}")

    def search() -> dict[str, Path]:
        return {
            name: path
            for folder in (root, root / subfolder)
            for name in names
            for path in (folder / f"{name}.gz", folder / name)
            if path.is_file()
        }

    def advice(cause: str) -> InputError:
        missing = ", ".join(name for name in names if name not in search())
        return InputError(
            f"data={request.data['name']} {cause}. Put {missing} (as they are, or as .gz) in "
            f"{root / subfolder}, or set data.root to the folder that has them. They come from "
            f"{origin}" + ("" if download else ", and data.download=true fetches them")
        )

    if download and len(search()) < len(names):
        try:
            source(root, download=True)  # torchvision checks each file's checksum
        except (RuntimeError, OSError) as error:
            raise advice("could not be downloaded") from error
    found = search()
    if len(found) < len(names):
        raise advice("needs files that are not there")
    return [found[name] for name in names]


def _read_idx(image_path: Path, label_path: Path) -> Part:
    arrays = []
    for path, reader in [(image_path, read_image_file), (label_path, read_label_file)]:
        # torchvision reads only unpacked files, and the root may be read-only.
        with tempfile.TemporaryDirectory() as scratch:
            unpacked = Path(scratch) / "unpacked"
            unpacked.write_bytes(read_bytes(path))
            with reading(path, "an IDX file"):
                arrays.append(reader(str(unpacked)).numpy())
    return arrays[0][:, None], arrays[1]


def _samples(request: Request, parts: list[Part], classes: list[str]) -> Samples:
    """The parts as one set, of which the last is for testing."""
    shape = parts[0][0].shape[1:]
    for images, labels in parts:
        known = np.isin(labels, range(len(classes))).all()
        if len(images) != len(labels) or images.shape[1:] != shape or not known:
            raise InputError(
                f"the images and labels under {request.data.get('root')} do not belong together: "
                "copy the files again"
            )
    images, labels = map(np.concatenate, zip(*parts, strict=True))
    return Samples(
        images,
        labels,
        Schema(image_shape=list(shape), classes=classes),
        request.count_agents(),
        is_test=np.arange(len(labels)) >= len(labels) - len(parts[-1][1]),
    )
