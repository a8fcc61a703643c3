import gzip
import os
import pickle
import struct

import numpy as np
import pytest
import torch
from PIL import Image

from dlearn.data.images import folder
from dlearn.errors import InputError

CIFAR_FILES = [*(f"data_batch_{i}" for i in range(1, 6)), "test_batch"]


def idx(array):
    return struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape) + array.tobytes()


def check_standardised(data, train, test):
    mean, std = (f(train / 255, axis=(0, 2, 3), keepdims=True) for f in (np.mean, np.std))
    assert (data.features.dtype, data.feature_names) == (torch.float32, None)
    np.testing.assert_allclose(data.features, (train / 255 - mean) / std, atol=1e-5)
    np.testing.assert_allclose(data.test_features, (test / 255 - mean) / std, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "pattern"), [("fashion_mnist", "{}.gz"), ("mnist", "MNIST/raw/{}")]
)
def test_idx_files_load_without_writing_to_the_root(load_data, write_file, tmp_path, name, pattern):
    images = np.random.default_rng(0).integers(0, 256, (14, 28, 28), dtype=np.uint8)
    labels = np.arange(14, dtype=np.uint8) % 10
    pack = gzip.compress if pattern.endswith(".gz") else bytes
    for part, rows in [("train", slice(10)), ("t10k", slice(10, 14))]:
        write_file(pack(idx(images[rows])), pattern.format(f"{part}-images-idx3-ubyte"))
        write_file(pack(idx(labels[rows])), pattern.format(f"{part}-labels-idx1-ubyte"))
    before = sorted(tmp_path.rglob("*"))
    data = load_data(name, "sorted", root=tmp_path, agents=10)
    check_standardised(data, images[:10, None], images[10:, None])
    assert data.test_targets.tolist() == [0, 1, 2, 3]
    assert sorted(tmp_path.rglob("*")) == before
    write_file(pack(idx(images)[:99]), pattern.format("train-images-idx3-ubyte"))
    with pytest.raises(InputError, match="cannot be read as an IDX file"):
        load_data(name, root=tmp_path)


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_cifar_batches(load_data, write_file, tmp_path, protocol):
    images = np.random.default_rng(0).integers(0, 256, (12, 3, 32, 32), dtype=np.uint8)
    for name, pair in zip(CIFAR_FILES, np.split(images, 6), strict=True):
        batch = {"data": pair.reshape(2, -1), "labels": [3, 7]}
        write_file(pickle.dumps(batch, protocol), f"cifar-10-batches-py/{name}")
    data = load_data("cifar10", root=tmp_path, agents=1)
    check_standardised(data, images[:10], images[10:])
    assert [data.classes[index] for index in data.test_targets] == ["cat", "horse"]


def test_pixels_can_be_left_in_0_to_1(load_data, pictures):
    data = load_data("image_folder", root=pictures, size=1, agents=1, standardize=False)
    assert data.features[0].flatten().tolist() == pytest.approx([1, 0, 0.2])


def test_a_cifar_file_cannot_run_code(load_data, write_file, tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for name in CIFAR_FILES:
        write_file(pickle.dumps({"data": MakesFolder(), "labels": [0]}), name)
    with pytest.raises(InputError, match=r"would call \w+\.mkdir"):
        load_data("cifar10", root=tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mnist", "t10k-labels-idx1-ubyte.*MNIST/raw"),
        ("cifar10", "test_batch.*cifar-10-batches-py"),
    ],
)
def test_missing_files_are_named(load_data, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        load_data(name, root=tmp_path)


@pytest.fixture
def pictures(tmp_path):
    for name, image in {
        "train/a/colour.png": Image.new("RGB", (50, 20), (255, 0, 51)),
        "train/a/deep.png": Image.fromarray(np.full((9, 9), 0x6600, dtype=np.uint16)),
        "train/b/clear.png": Image.new("RGBA", (5, 5)),
        "test/b/grey.jpg": Image.new("L", (640, 480), 128),
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / name)
    return tmp_path


def test_image_folders_take_any_size_and_mode(load_data, pictures):
    data = load_data("image_folder", root=pictures, size=8, agents=1)
    assert data.features.shape == (3, 3, 8, 8)
    colours = data.features[:, :, 4, 4] * data.preprocessing.scale + data.preprocessing.mean
    np.testing.assert_allclose(colours, [[1, 0, 0.2], [0.4] * 3, [1] * 3], atol=1e-6)
    assert data.classes == ["a", "b"]
    assert (data.targets.tolist(), data.test_targets.tolist()) == ([0, 0, 1], [1])
    unsplit = load_data("image_folder", root=pictures / "train", agents=1, test_fraction=0.34)
    assert (unsplit.sizes, len(unsplit.test_targets)) == ([2], 1)


def test_huge_and_broken_images_are_named(load_data, pictures, write_file, monkeypatch):
    monkeypatch.setattr(folder, "MAX_PIXELS", 10_000)
    with pytest.raises(InputError, match=r"grey\.jpg has more than the limit"):
        load_data("image_folder", root=pictures, agents=1)
    write_file("%!PS-Adobe-3.0", "train/b/broken.png")
    with pytest.raises(InputError, match=r"broken\.png cannot be read as an image"):
        load_data("image_folder", root=pictures, agents=1)
