"""Reading and writing files."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fedstan.errors import FedstanError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write; it becomes `path` only if the block finishes."""
    final = Path(path)
    try:
        with tempfile.TemporaryDirectory(dir=final.parent, prefix=".fedstan-") as folder:
            yield Path(folder, final.name)
            os.replace(Path(folder, final.name), final)
    except OSError as error:
        raise FedstanError(f"Cannot write {final}: {error.strerror}. Choose another path.") from error


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(Path(path).read_bytes())
    except (OSError, ValueError) as error:
        raise FedstanError(f"Cannot read {path}: {error}. Ask for the file again.") from error
