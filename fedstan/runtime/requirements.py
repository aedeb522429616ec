"""What a source needs, and the error for anything else where only that is installed."""

import sys
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

from fedstan.errors import FedstanError

if TYPE_CHECKING:
    from packaging.requirements import Requirement

SOURCE_LIST = Path(__file__).parents[1] / "source-requirements.txt"
_MACHINERY = ("importlib._bootstrap", "_frozen_importlib", "rpytools.loader")  # the last is reticulate's hook


class MissingPackageError(FedstanError, ModuleNotFoundError):
    """A package of the plain install is not there."""


def source_requirements() -> list["Requirement"]:
    from packaging.requirements import Requirement

    return [Requirement(line) for line in SOURCE_LIST.read_text().splitlines() if not line.startswith("#")]


def plain_requirements() -> list["Requirement"]:
    """Those of the plain install on this platform, without any extra."""
    from importlib.metadata import requires

    from packaging.requirements import Requirement

    listed = map(Requirement, requires("fedstan") or ())
    return [item for item in listed if item.marker is None or item.marker.evaluate({"extra": ""})]


def _importer(frame: FrameType | None) -> str:
    """The package that holds the import statement."""
    while frame and frame.f_globals.get("__name__") in _MACHINERY:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0] if frame else ""


class _LastFinder:
    """Reached only by an import that is about to fail. It explains fedstan's own, wherever they stand."""

    def find_spec(self, name: str, *_: Any) -> None:
        if name == "packaging" or _importer(sys._getframe(1)) != "fedstan":
            return
        for item in plain_requirements():
            if item.name == name:
                raise MissingPackageError(
                    f"This needs the package {name}, which is not installed. An installation for a source site "
                    f'leaves some out. Add it with `pip install "{name}{item.specifier}"`. To see all that a '
                    "target needs, run `fedstan doctor`.",
                    name=name,
                )


def explain_missing_packages() -> None:
    sys.meta_path.append(_LastFinder())
