"""The envelope of a saved forecaster: a signature with the version, a checksum, then JSON and arrays."""

import hashlib
import io
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._files import replacing

VERSION = 1
_SIGNATURE = b"gpytorch_st forecaster "


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace `path` at once, or leave it as it was."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, or save elsewhere.")
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    body = json.dumps(header).encode() + b"\n" + packed.getvalue()
    with replacing(target) as partial:
        partial.write_bytes(
            b"%s%d\n%s\n%s" % (_SIGNATURE, VERSION, hashlib.sha256(body).hexdigest().encode(), body)
        )


def read(path: str | os.PathLike) -> bytes:
    """The body of a file whose signature, version and checksum are right."""
    with open(path, "rb") as file:
        first = file.readline(len(_SIGNATURE) + 10)
        if not (first.startswith(_SIGNATURE) or _SIGNATURE.startswith(first)):
            raise ValueError(f"{path} is not a saved forecaster. Give a file that Forecaster.save wrote.")
        version = re.fullmatch(rb"([1-9]\d*)\n", first[len(_SIGNATURE) :])
        if version and int(version[1]) > VERSION:
            raise newer(path, f"format version {int(version[1])}")
        checksum, body = file.readline(65), file.read()
    if not version or checksum != hashlib.sha256(body).hexdigest().encode() + b"\n":
        raise ValueError(f"{path} is cut off or damaged. Copy it again, or fit and save again.")
    return body


def unpack(body: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Nothing is unpickled."""
    header, packed = body.split(b"\n", 1)
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return json.loads(header), dict(arrays)


def newer(path: str | os.PathLike, feature: str) -> ValueError:
    """The error for a file that uses something unknown."""
    return ValueError(f"{path} was saved by a newer gpytorch_st: it has {feature}. Upgrade to load it.")
