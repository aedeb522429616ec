"""A scan's results, which lie in a folder a block to a file. That bounds memory, and lets a killed run resume."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.genome.scoring.contrasts import correlation_of, two_sided
from fedstan.notice import Notice
from fedstan.runtime.files import replacing, write_text
from fedstan.runtime.termination import unwinding_on_termination

_TEXT = ("chromosome", "variant", "effect_allele", "other_allele")
_INPUTS = "fedstan-scan.txt"


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive variants, less those withheld. Text is held as objects, since an allele can be very long."""

    chromosome: Array
    position: Array
    variant: Array
    effect_allele: Array
    other_allele: Array
    n: Array  # people with a call
    frequency: Array  # of the effect allele
    carriers: Array  # people whose genotype is not the commonest
    information: Array  # the genotypes' sum of squares, after the covariates are projected out
    estimate: Array  # (variants, taus), as are the next two
    std_error: Array
    z: Array  # the score test, which is standard normal if there is no effect
    p_across: Array

    def __len__(self) -> int:
        return len(self.position)

    @property
    def p_value(self) -> Array:
        return two_sided(self.z)

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        return cls(*(np.concatenate([getattr(one, item.name) for one in blocks]) for item in fields(cls)))


class Folder:
    """The checkpoint, or without one a temporary folder that lasts as long as this does."""

    def __init__(self, checkpoint: Path | None, inputs: str) -> None:
        self._temporary = None
        if checkpoint is None:
            self._temporary = TemporaryDirectory(prefix="fedstan-scan-")
            self.path = Path(self._temporary.name)
            return
        self.path, note = checkpoint, checkpoint / _INPUTS
        try:
            checkpoint.mkdir(mode=0o700, exist_ok=True)
            found = note.read_text().strip() if note.exists() else None
            foreign = found is None and any(path.name[0] != "." for path in checkpoint.iterdir())
        except OSError as error:
            raise FedstanError(
                Notice(
                    "{checkpoint:name} must be a folder that can be made and written to: {error}.",
                    error=error,
                )
            ) from error
        if foreign or (found != inputs and any(checkpoint.glob("block-*.npz"))):
            what = (
                "files of another kind" if foreign else "a scan of other rows, genotypes, options or software"
            )
            raise FedstanError(
                f"The checkpoint {str(checkpoint)!r} holds {what}. Name another folder, or empty it to start again."
            )
        write_text(note, inputs + "\n")

    @contextmanager
    def filling(self) -> Iterator[None]:
        """A temporary folder holds results that no rule has screened, so a scan that is stopped removes it."""
        with unwinding_on_termination():
            try:
                yield
            except BaseException:
                if self._temporary is not None:
                    self._temporary.cleanup()
                raise

    def _file(self, number: int) -> Path:
        return self.path / f"block-{number:06}.npz"

    def count(self, number: int) -> int | None:
        """The variants in a block, or None if it has yet to be scanned."""
        return len(self._arrays(number, ["position"])["position"]) if self._file(number).exists() else None

    def put(self, number: int, block: Block) -> None:
        arrays = vars(block) | {
            name: np.frombuffer("\n".join(getattr(block, name)).encode(), np.uint8) for name in _TEXT
        }
        with replacing(self._file(number)) as temporary:
            np.savez(temporary, **arrays)

    def get(self, number: int) -> Block:
        arrays = self._arrays(number, [item.name for item in fields(Block)])
        for name in _TEXT:
            arrays[name] = np.array(
                arrays[name].tobytes().decode().split("\n")[: len(arrays["position"])], object
            )
        return Block(**arrays)

    def _arrays(self, number: int, names: Sequence[str]) -> dict[str, Array]:
        try:
            with self._file(number).open("rb") as file, np.load(file) as held:
                return {name: held[name] for name in names}
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile) as error:
            raise FedstanError(
                f"{str(self._file(number))!r} is damaged. Delete it and run the scan again, which remakes only that."
            ) from error


@dataclass(frozen=True, eq=False)
class SiteScan:
    """Iterating gives the blocks in the files' order, read one at a time."""

    taus: Array
    n: int  # people
    read: int  # variants in the files
    kept: int  # those not withheld
    blocks: int
    folder: Folder = field(repr=False)

    @property
    def correlation(self) -> Array:
        return correlation_of(self.taus)

    def __iter__(self) -> Iterator[Block]:
        return map(self.folder.get, range(self.blocks))
