"""Write files atomically, so that a failed write leaves the old file in place."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _is_special(path: Path) -> bool:
    """Return whether a path is a link, a pipe or a device such as /dev/stdout, which must not be replaced."""
    return path.is_symlink() or (path.exists() and not path.is_file())


def check_folder(path: Path, remedy: str = "Choose another") -> None:
    """Raise an OSError unless the folder of ``path`` takes the new file that will replace it."""
    folder = path.absolute().parent
    if folder.is_dir() and not _is_special(path):
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise type(error)(
                f"No file can be created in the folder {folder} ({error.strerror}), and {path.name} is "
                f"replaced only once a new one is complete. {remedy}, or make the folder writable."
            ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to ``path`` if the block ends without an error."""
    if _is_special(path):
        yield path
        return
    check_folder(path)
    # Keep the extension, from which writers choose the format.
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
