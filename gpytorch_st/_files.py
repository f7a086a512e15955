"""Write files atomically, so that a failed write leaves the old file in place."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to ``path`` if the block ends without an error."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        # A link, pipe or device such as /dev/stdout must not be replaced, so it is written directly.
        yield path
        return
    # Keep the extension, from which writers choose the format.
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
