import numpy as np
import pytest
from PIL import Image

from tvm_tiny import InputError
from tvm_tiny.search.images import hold_out, read_images_like, read_training_images

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 8, 12, 3), np.uint8)
LABELS = np.array([10, 2, 10, 2, 10, 2])


def read(folder, **arrays):
    np.savez(folder / "train.npz", **arrays)
    return read_training_images(folder, None)


def save(file, image):
    file.parent.mkdir(parents=True, exist_ok=True)
    image.save(file)


@pytest.mark.parametrize(
    "arrays",
    [
        {"x": PIXELS, "y": LABELS},
        {"images": PIXELS.transpose(0, 3, 1, 2), "labels": LABELS[:, None].astype(float)},
        {"x_train": PIXELS / 255, "y_train": LABELS.astype("S")},
        {"x": PIXELS.astype(np.float32), "y": LABELS.astype(str)},
    ],
)
def test_arrays_in_any_usual_form_give_the_same_images(tmp_path, arrays):
    images = read(tmp_path, **arrays)
    assert np.array_equal(images.pixels, PIXELS)
    assert images.classes == ("2", "10") and images.labels.tolist() == [1, 0] * 3


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": PIXELS}, "holds data. Name the images x"),
        ({"x": PIXELS, "y": np.eye(6)}, "one label for each"),
        ({"x": PIXELS, "y": LABELS / 3}, "not whole numbers"),
        ({"x": PIXELS / 128 - 1, "y": LABELS}, "Scale them"),
        ({"x": PIXELS * np.nan, "y": LABELS}, "Scale them"),
        ({"x": PIXELS.reshape(6, -1), "y": LABELS}, "have the shape"),
        ({"x": PIXELS, "y": LABELS * 0}, "only the class '0'"),
        ({"x": PIXELS, "y": LABELS.astype(object)}, "plain arrays"),
    ],
)
def test_unusable_arrays_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **arrays)


def test_folders_of_mixed_files_are_scaled_to_one_shape(tmp_path):
    save(tmp_path / "cat/a.PNG", Image.new("RGBA", (50, 40), (200, 10, 30, 255)))
    save(tmp_path / "cat/more/b.bmp", Image.new("L", (8, 8), 77))
    save(tmp_path / "dog/c.png", Image.fromarray(np.full((9, 9), 128 * 256, np.uint16)))
    for stray in ("cat/notes.txt", "cat/._a.png", "README"):
        (tmp_path / stray).write_text("not an image")
    images = read_training_images(tmp_path, None)
    assert images.pixels.shape == (3, 32, 32, 3) and images.classes == ("cat", "dog")
    assert images.pixels[:, 5, 5].tolist() == [[200, 10, 30], [77] * 3, [128] * 3] and list(images.labels) == [0, 0, 1]
    assert read_training_images(tmp_path, 12).pixels.shape == (3, 12, 12, 3)
    with pytest.raises(InputError, match="'dog' has one image"):
        hold_out(images)
    (tmp_path / "dog/d.jpg").write_bytes(b"cut short")
    with pytest.raises(InputError, match=r"d\.jpg is damaged"):
        read_training_images(tmp_path, None)


def test_splits_are_not_taken_for_classes(tmp_path):
    for split in ("train", "test"):
        save(tmp_path / split / "cat/a.png", Image.new("L", (8, 8)))
    with pytest.raises(InputError, match="splits, not classes"):
        read_training_images(tmp_path, None)


def test_cifar_batches_are_read_without_the_test_batch(tmp_path):
    planes = np.random.default_rng(0).integers(0, 256, (3, 3, 32, 32), np.uint8)
    for label, name in enumerate(["data_batch_1", "data_batch_2", "test_batch"]):
        (tmp_path / f"{name}.bin").write_bytes(bytes([label]) + planes[label].tobytes())
    images = read_training_images(tmp_path, None)
    assert np.array_equal(images.pixels, planes[:2].transpose(0, 2, 3, 1))
    with pytest.raises(InputError, match="class '2', which the training images lack"):
        read_images_like(tmp_path / "test_batch.bin", images)
    with pytest.raises(InputError, match="stands for its training images"):
        read_images_like(tmp_path, images)


def test_other_images_take_the_numbers_of_the_training_classes(tmp_path):
    training = read(tmp_path, x=PIXELS, y=LABELS)
    np.savez(tmp_path / "test.npz", x=np.zeros((1, 20, 20), np.uint8), y=[10])
    test = read_images_like(tmp_path / "test.npz", training)
    assert test.pixels.shape == (1, 8, 12, 3) and test.labels.tolist() == [1]


def test_a_tenth_of_each_class_is_held_out(tmp_path):
    pixels = np.arange(100, dtype=np.uint8)[:, None, None] * np.ones((4, 4), np.uint8)
    training, held = hold_out(read(tmp_path, x=pixels, y=np.arange(100) >= 80))
    assert np.bincount(held.labels).tolist() == [8, 2]
    assert sorted([*training.pixels[:, 0, 0, 0], *held.pixels[:, 0, 0, 0]]) == list(range(100))
