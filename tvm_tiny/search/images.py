"""Reads labelled images: folders by class, a .npz file, or CIFAR-10's binary batches."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from tvm_tiny import InputError

_KEYS = (("x", "y"), ("images", "labels"), ("x_train", "y_train"))
_SPLITS = {"train", "training", "test", "testing", "val", "valid", "validation"}
_SIDE, _MOST_PIXELS = 32, 48 * 48  # attention's cost grows with the square of the pixels
_MOST_HELD_OUT = 1000


@dataclass(frozen=True)
class Images:
    pixels: np.ndarray  # uint8 [count, height, width, channels]
    labels: np.ndarray  # int64 [count], places in `classes`
    classes: tuple[str, ...]

    def digest(self) -> str:
        described = repr((self.pixels.shape, self.classes)).encode()
        return hashlib.sha256(described + self.pixels.tobytes() + self.labels.tobytes()).hexdigest()


def read_training_images(path: Path, size: int | None) -> Images:
    """Small images of one shape keep it if the two stages can halve it. Others become 32 x 32, or `size` a side."""
    sources, names = _read(path)
    classes = _in_order(set(names))
    if len(classes) < 2:
        raise InputError(f"{path} has only the class {classes[0]!r}. Give images of two classes or more.")
    kinds = {_describe(source) for source in sources}
    height, width, _ = next(iter(kinds))
    if (
        size is not None
        or len({kind[:2] for kind in kinds}) > 1
        or height % 4
        or width % 4
        or height * width > _MOST_PIXELS
    ):
        height = width = size or _SIDE
    return _assemble(sources, names, classes, (height, width, max(kind[2] for kind in kinds)))


def read_images_like(path: Path, training: Images) -> Images:
    if path.is_dir() and _training_files(path):
        raise InputError(f"{path} stands for its training images. Name the file to score, such as test_batch.bin.")
    sources, names = _read(path)
    if unknown := _in_order(set(names) - set(training.classes)):
        raise InputError(f"{path} has the class {unknown[0]!r}, which the training images lack. Use the same classes.")
    return _assemble(sources, names, training.classes, training.pixels.shape[1:])


def hold_out(images: Images) -> tuple[Images, Images]:
    """Training and validation images. A tenth of each class is held out, and about 1,000 in all at most."""
    share, generator = min(0.1, _MOST_HELD_OUT / len(images.labels)), np.random.default_rng(0)
    held = np.zeros(len(images.labels), bool)
    for label, name in enumerate(images.classes):
        members = np.flatnonzero(images.labels == label)
        if len(members) < 2:
            raise InputError(f"The class {name!r} has one image, so none can be held out. Add more, or remove it.")
        held[generator.permutation(members)[: max(1, round(share * len(members)))]] = True
    training, validation = (Images(images.pixels[part], images.labels[part], images.classes) for part in (~held, held))
    return training, validation


def _in_order(names: set[str]) -> tuple[str, ...]:
    is_numeric = all(name.removeprefix("-").isdecimal() for name in names)
    return tuple(sorted(sorted(names), key=int) if is_numeric else sorted(names))


def _read(path: Path) -> tuple[Sequence[np.ndarray | Path], list[str]]:
    """Each image, or its file, and the name of its class."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a folder with a folder for each class, or a .npz file.")
    if path.is_file():
        return _read_cifar([path]) if path.suffix == ".bin" else _read_arrays(path)
    if files := _training_files(path):
        return _read_cifar(files) if files[0].suffix == ".bin" else _read_arrays(files[0])
    return _list_folders(path)


def _training_files(folder: Path) -> list[Path]:
    return list(folder.glob("train.npz")) or sorted(folder.glob("data_batch_*.bin"))


def _list_folders(path: Path) -> tuple[list[Path], list[str]]:
    folders = sorted(f for f in path.iterdir() if f.is_dir() and not f.name.startswith((".", "__")))
    if not folders:
        raise InputError(f"{path} has no folders. Put the images of each class in a folder that is named after it.")
    if {folder.name.lower() for folder in folders} <= _SPLITS:
        raise InputError(
            f"The folders of {path} are splits, not classes. Give the training one, "
            "and the others as --validation and --test."
        )
    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    files, names = [], []
    for folder in folders:
        visible = (f for f in folder.rglob("*") if not any(p.startswith(".") for p in f.relative_to(folder).parts))
        found = sorted(file for file in visible if file.suffix.lower() in suffixes and not file.is_dir())
        if not found:
            raise InputError(f"{folder} holds no images, such as .png or .jpg files. Add some, or remove the folder.")
        files += found
        names += [folder.name] * len(found)
    return files, names


def _read_cifar(batches: Sequence[Path]) -> tuple[list[np.ndarray], list[str]]:
    """A record is a label and then three planes of 32 x 32."""
    parts = [np.fromfile(batch, np.uint8) for batch in batches]
    for batch, part in zip(batches, parts, strict=True):
        if not part.size or part.size % 3073 or part[::3073].max() > 9:
            raise InputError(f"{batch} is not a whole batch of CIFAR-10's binary version. Download it again.")
    records = np.concatenate(parts).reshape(-1, 3073)
    return list(records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)), list(map(str, records[:, 0]))


def _read_arrays(path: Path) -> tuple[list[np.ndarray], list[str]]:
    try:
        with np.load(path) as stored:
            present = list(stored)
            arrays = next(([stored[x], stored[y]] for x, y in _KEYS if x in present and y in present), None)
    except Exception:  # a damaged archive can raise anything
        raise InputError(f"{path} is not a .npz file of plain arrays. Write it with numpy.savez(x=, y=).") from None
    if arrays is None:
        raise InputError(f"{path} holds {', '.join(present) or 'nothing'}. Name the images x and their labels y.")
    x, y = arrays
    if x.ndim == 3:
        x = x[..., None]
    elif x.ndim == 4 and x.shape[3] not in (1, 3) and x.shape[1] in (1, 3):
        x = x.transpose(0, 2, 3, 1)
    if x.ndim != 4 or x.shape[3] not in (1, 3) or not x.size:
        raise InputError(f"The images in {path} have the shape {x.shape}. Give [count, height, width, 1 or 3].")
    if y.shape not in ((len(x),), (len(x), 1)):
        raise InputError(f"{path} has {len(x)} images, and labels of the shape {y.shape}. Give one label for each.")
    if y.dtype.kind == "f":
        if not (np.isfinite(y).all() and (y == y.round()).all()):
            raise InputError(f"The labels in {path} are not whole numbers. Give the number or name of each class.")
        y = y.astype(np.int64)
    return list(_as_bytes(x, path)), [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in y.flat]


def _as_bytes(x: np.ndarray, path: Path) -> np.ndarray:
    if x.dtype.kind in "fb" and x.min() >= 0 and x.max() <= 1:
        return (x * np.float32(255)).round().astype(np.uint8)
    if x.dtype.kind in "fiu" and x.min() >= 0 and x.max() <= 255 and (x.dtype.kind != "f" or (x == x.round()).all()):
        return x.astype(np.uint8)
    raise InputError(
        f"The pixels in {path} are neither whole numbers from 0 to 255 nor shares from 0 to 1. Scale them."
    )


def _describe(source: np.ndarray | Path) -> tuple[int, ...]:
    """Height, width and channels."""
    if isinstance(source, np.ndarray):
        return source.shape
    image = _open(source, header_only=True)
    return image.height, image.width, 1 if Image.getmodebase(image.mode) == "L" and image.mode != "P" else 3


def _open(file: Path, *, header_only: bool = False) -> Image.Image:
    try:
        with Image.open(file) as image:
            if header_only:
                return image
            upright = ImageOps.exif_transpose(image)
            upright.load()
    except Exception:  # each format fails in its own way
        raise InputError(f"{file} is damaged, or is not an image. Mend or remove it.") from None
    if upright.mode.startswith("I;16"):  # converting would clip it
        return Image.fromarray((np.asarray(upright) >> 8).astype(np.uint8))
    if upright.mode in ("I", "F"):
        raise InputError(f"{file} has 32-bit pixels, whose range is unknown. Save it with 8 or 16 bits.")
    return upright


def _assemble(
    sources: Sequence[np.ndarray | Path], names: Sequence[str], classes: tuple[str, ...], shape: tuple[int, ...]
) -> Images:
    pixels = np.empty((len(sources), *shape), np.uint8)
    for index, source in enumerate(sources):
        if isinstance(source, np.ndarray) and source.shape == shape:
            pixels[index] = source
            continue
        image = (
            _open(source)
            if isinstance(source, Path)
            else Image.fromarray(source[..., 0] if source.shape[2] == 1 else source)
        )
        image = image.convert("L" if shape[2] == 1 else "RGB").resize((shape[1], shape[0]), Image.Resampling.BILINEAR)
        pixels[index] = np.asarray(image).reshape(shape)
    places = {name: place for place, name in enumerate(classes)}
    return Images(pixels, np.array([places[name] for name in names], np.int64), classes)
