"""Users' own images, in a folder per class."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from torchvision.datasets.folder import is_image_file
from torchvision.transforms.functional import pil_to_tensor, resize

from dlearn.data.dataset import Census, Request, Samples, Site
from dlearn.data.limits import MAX_CLASSES, MAX_PIXELS, check_size
from dlearn.data.partitions import generator, hold_out
from dlearn.data.peers import Peers
from dlearn.data.preprocessing import Schema
from dlearn.data.tables import categories
from dlearn.data.tables.encode import Values
from dlearn.data.tables.guard import Guard
from dlearn.data.tables.origins import Origins, rank_names
from dlearn.errors import InputError, check_count
from dlearn.files.names import clean, natural_order
from dlearn.files.output import listing
from dlearn.files.unpack import reading

log = logging.getLogger(__name__)

# Pillow would otherwise try every format it knows, and hands PostScript to an interpreter.
FORMATS = ("JPEG", "PNG", "BMP", "PPM", "TIFF", "WEBP")
TEST_FOLDERS = ("test", "val", "valid", "validation")
LAYOUT = "lay the images out as ROOT/CLASS/*, or as ROOT/train/CLASS/* and ROOT/test/CLASS/*"


def image_folder(request: Request) -> Samples:
    request.require_task("classification")
    size = check_count("data.size", request.data.get("size", 32))
    setting = request.data.get("root")
    root = Path(str(setting)).expanduser()
    if setting is None or not root.is_dir():
        raise InputError(f"data.root must name a folder, got {setting!r}: {LAYOUT}")
    train_folder, test_folder = _find_split(root)
    train = _by_class(train_folder)
    test = _by_class(test_folder) if test_folder else {}
    private = request.transport.between_sites
    if not (1 if private else 2) <= len(train) <= MAX_CLASSES:
        raise InputError(
            f"{train_folder} has {len(train)} class folder(s), and needs from 2 to "
            f"{MAX_CLASSES:,}: {LAYOUT}"
        )
    if unknown := sorted(set(test) - set(train)):
        raise InputError(f"{test_folder} has classes that {train_folder} lacks: {listing(unknown)}")
    classes = natural_order(train)
    entries = [
        (path, label, part is test)
        for part in (train, test)
        for label, name in enumerate(classes)
        for path in part.get(name, [])
    ]
    paths, labels, is_test = zip(*entries, strict=True)
    shape = [3, size, size]
    check_size(root, len(paths), 3 * size * size, "lower data.size", images=True)
    samples = Samples(
        read_images(paths, shape),
        np.array(labels, dtype=np.int64),
        Schema(image_shape=shape, classes=classes),
        request.count_agents(request.transport.size if private else None),
        is_test=np.array(is_test) if test else None,
    )
    return _as_one_site(samples, classes, request) if private else samples


def _as_one_site(samples: Samples, own_classes: list[str], request: Request) -> Samples:
    """Between sites the folder is one agent's own, and the classes are those of all folders."""
    transport, rows = request.transport, len(samples.targets)
    held, is_test = transport.block(transport.size), samples.is_test
    if is_test is None:
        is_test = hold_out(rows, request.test_fraction, generator(request.seed, held.start))
    origins = Origins(rank_names(request), held, np.full(rows, held.start), is_test)
    labels = Values("class", samples.targets, own_classes)
    guard = Guard(request, crossing=transport.size > 1)
    guard.check_sites([], origins)
    guard.check_levels(labels, origins, "Leave out that folder")
    offers, counts = Peers(transport).share(
        classes=own_classes, site_rows=[[*origins.count(~is_test), *origins.count(is_test), 0]]
    )
    classes = categories.unite(labels, offers, MAX_CLASSES, LAYOUT)
    if len(classes) < 2:
        raise InputError(f"all sites have only the class {listing(classes)}: {LAYOUT}")
    sites = [Site(name, *one) for name, [one] in zip(origins.names, counts, strict=True)]
    return replace(
        samples,
        targets=labels.positions(classes).astype(np.int64),
        schema=replace(samples.schema, classes=classes),
        agent_names=origins.names,
        is_test=is_test,
        private_to=held,
        sites=origins.codes,
        census=Census(sites=sites),
    )


def list_images(folder: Path) -> list[Path]:
    """The image files in and below a folder, in order."""
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if not path.is_dir() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    ]
    if others := [path.name for path in files if not is_image_file(path.name)]:
        log.warning(f"{folder}: passing over {listing(others, 4)}, not of a known image type")
    images = [path for path in files if is_image_file(path.name)]
    if not images:
        raise InputError(f"{folder} holds no images: add JPEG, PNG, BMP, PPM, TIFF or WebP files")
    return images


def read_images(paths: Sequence[Path], shape: Sequence[int]) -> np.ndarray:
    """uint8 images of one shape. Only one is held at its full size at a time."""
    channels, height, width = shape
    images = np.empty((len(paths), *shape), dtype=np.uint8)
    for index, path in enumerate(paths):
        with reading(path, "an image"):
            image = _open(path, max(height, width)).convert("L" if channels == 1 else "RGB")
            images[index] = pil_to_tensor(resize(image, [height, width])).numpy()
    return images


def _open(path: Path, side: int) -> Image.Image:
    too_large = InputError(f"{path} has more than the limit of {MAX_PIXELS:,} pixels: shrink it")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            opened = Image.open(path, formats=FORMATS)
    except Image.DecompressionBombError:
        raise too_large from None
    with opened:
        if opened.width * opened.height > MAX_PIXELS:
            raise too_large
        opened.draft(None, (4 * side, 4 * side))  # a JPEG can be decoded at a fraction of its size
        image = ImageOps.exif_transpose(opened)
    if image.mode == "F":
        raise InputError(f"{path} has floating-point pixels of no set range: save it with 8 bits")
    if image.mode.startswith("I"):  # 16 bits, which Pillow's conversion would clip at 255
        return Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8))
    if image.has_transparency_data:  # what lies under a transparent pixel is arbitrary
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def _subfolders(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith((".", "__")))


def _find_split(root: Path) -> tuple[Path, Path | None]:
    folders = {path.name.casefold(): path for path in _subfolders(root)}
    if "train" not in folders or not _subfolders(folders["train"]):  # it may be a class: trains
        return root, None
    train = folders.pop("train")
    test = next((folders.pop(name) for name in TEST_FOLDERS if name in folders), None)
    if folders:
        log.warning(f"{root}: passing over {listing(path.name for path in folders.values())}")
    return train, test


def _by_class(folder: Path) -> dict[str, list[Path]]:
    if loose := [path.name for path in folder.iterdir() if is_image_file(path.name)]:
        log.warning(f"{folder}: passing over {listing(sorted(loose), 4)}, in no class folder")
    return {clean(path.name): list_images(path) for path in _subfolders(folder)}
