"""The container of a saved result: an .npz of plain arrays, which is read with distrust."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from asynppg.backend.common.arrays import Array
from asynppg.backend.common.errors import ModelError
from asynppg.modeling.answers.writing import replacing

FORMAT, VERSION = "asynppg result", 1
# We write no compression. A file that was packed again may unpack to this much, or this many times.
_ALWAYS_FITS, _MOST_GROWTH = 16 * 2**20, 10
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_CHUNK = 2**22
#: What zipfile, NumPy and our own reading raise on bytes or on a header that were changed.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, OSError, RuntimeError),
    *(ArithmeticError, AttributeError, LookupError, SyntaxError, TypeError, ValueError),
)


class Refusal(ModelError):
    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(f"Cannot load {str(path)!r}: {fault}.")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ModelError, self.args


def damaged(path: Path, cause: object) -> Refusal:
    return Refusal(path, f"it is damaged ({str(cause)[:200]}). Copy it again, or solve again")


def _foreign(path: Path) -> Refusal:
    return Refusal(path, "it is not an asynppg result. Give a file that result.save() wrote")


def write(path: Path, arrays: Mapping[str, Array]) -> None:
    marks = {"format": np.array(FORMAT), "version": np.array(VERSION)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {**marks, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def read(path: Path) -> dict[str, Array]:
    """No array is made before its size is known to be there, and nothing is unpickled."""
    if path.exists() and not path.is_file():
        raise Refusal(path, "it is not a file")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        try:
            if not zipfile.is_zipfile(file):
                fault = "it is truncated, as by a copy that was cut short"
                raise Refusal(path, f"{fault}. Copy it again, or solve again")
            with zipfile.ZipFile(file) as archive:
                return _arrays(path, archive, os.fstat(file.fileno()).st_size)
        except Refusal:
            raise
        except MemoryError:
            raise Refusal(path, "it is too large for this machine's memory") from None
        except DAMAGE as error:
            raise damaged(path, error) from None


def _arrays(path: Path, archive: zipfile.ZipFile, file_size: int) -> dict[str, Array]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    if "format" not in members:
        raise _foreign(path)
    total = sum(info.file_size for info in members.values())
    if total > max(_ALWAYS_FITS, _MOST_GROWTH * file_size):
        raise Refusal(
            path,
            f"it is oversized: its {file_size:,} bytes would unpack to {total:,}, which is too "
            "large for a file that result.save() wrote. If you trust it, store it uncompressed",
        )
    if total > _memory():
        raise Refusal(path, f"its {total:,} bytes are too large for this machine's memory")
    if _array(archive, members["format"]).tolist() != FORMAT:
        raise _foreign(path)
    version = _array(archive, members["version"]).item() if "version" in members else None
    if type(version) is not int or version < 1:
        raise damaged(path, "it has no valid version")
    if version > VERSION:
        raise Refusal(
            path,
            f"it has version {version} of the format, which is newer than the version {VERSION} "
            "that this release reads. Upgrade asynppg",
        )
    arrays = (name for name, info in members.items() if info.filename.endswith(".npy"))
    return {name: _array(archive, members[name]) for name in arrays}


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        return math.inf


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> Array:
    # zipfile unpacks the other kinds with no bound.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} has a compression that .npz files do not use")
    with archive.open(info) as member:
        shape, is_fortran, kind = _HEADER_READERS[npy.read_magic(member)](member)
        if kind.hasobject or not kind.itemsize:
            raise ValueError(f"{info.filename} holds pickled objects, which are never loaded")
        size, held = math.prod(shape) * kind.itemsize, info.file_size - member.tell()
        if size != held:
            raise ValueError(f"{info.filename} claims a size of {size:,} bytes, but has {held:,}")
        content = bytearray()
        while chunk := member.read(_CHUNK):
            content += chunk
    return np.frombuffer(content, kind).reshape(shape, order="F" if is_fortran else "C")
