"""A whole scan: its checks, its blocks on the executor, and its checkpoint."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.validation import number, refused, whole
from fedstan.errors import FedstanError, postponed_warnings, warn
from fedstan.formulas import Design
from fedstan.genome.scoring.predictions import read_predictions
from fedstan.genome.scoring.results import Block, Folder, SiteScan
from fedstan.models.own_terms import own_model
from fedstan.models.quantile.model import QuantileFamily
from fedstan.notice import Notice
from fedstan.runtime.executor import check_executor, run_tasks
from fedstan.runtime.files import PathLike, as_path
from fedstan.runtime.progress import progress
from fedstan.runtime.threads import serial_blas
from fedstan.tables.genotypes import Genotypes, Span
from fedstan.version import VERSION

if TYPE_CHECKING:
    from fedstan.genome.scoring.null import Null
    from fedstan.genome.scoring.variants import Scorer

LEAST_COUNT = 20
VARIANTS_IN_A_BLOCK = 2048
_SAMPLED_BLOCKS, _SAMPLED_VARIANTS = 16, 1024
_HASHED_PARTS, _HASHED_BYTES = 256, 2**16  # of each genotype file, to know it again


@dataclass(eq=False)
class _Job:
    """What a worker needs. It reads its own part of the genotype files."""

    genotypes: Genotypes
    x: Array
    y: Array
    cluster: Array | None
    taus: Array
    rarest: tuple[int, int]
    predictions: dict[str, Array] | None
    sample: list[tuple[int, Span]]  # of the variants, to see how relatives are related
    nulls: dict[str | None, "Null"] = field(default_factory=dict)  # the latest only, as in `scorers`
    scorers: dict[tuple[str | None, int], "Scorer"] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        fitted = {"x": self.x[:0], "y": self.y[:0]} if None in self.nulls else {}
        return vars(self) | fitted | {"scorers": {}}

    def null(self, left_out: str | None) -> "Null":
        from fedstan.genome.scoring.null import fit_null

        if left_out not in self.nulls:
            x = self.x if self.predictions is None else np.column_stack([self.x, self._prediction(left_out)])
            self.nulls, self.scorers = {}, {}
            null = fit_null(x, self.y, self.taus, self.cluster)
            if null.relatives is not None:
                pieces = (
                    piece for file, span in self.sample for piece in self.genotypes.files[file].read(span)
                )
                uneven = self._laid_out(null, 0).unevenness(pieces)
                null = replace(null, relatives=replace(null.relatives, uneven=uneven))
            self.nulls[left_out] = null
        return self.nulls[left_out]

    def _laid_out(self, null: "Null", file: int) -> "Scorer":
        from fedstan.genome.scoring.variants import Rarest, Scorer

        places = self.genotypes.places[self.genotypes.lists[file]]
        return Scorer(null, places, self.genotypes.files[file].male, Rarest(*self.rarest))

    def _prediction(self, chromosome: str | None) -> Array:
        """regenie predicts a standardised trait, so the prediction's coefficient is fitted, not fixed at 1."""
        assert self.predictions is not None
        # regenie's first step uses none of these, so no line needs to leave them out.
        chromosome = "X" if chromosome in ("Y", "MT", "0") else chromosome
        if chromosome not in self.predictions:
            raise FedstanError(
                f"The predictions have no line for chromosome {chromosome}. Leave its variants out of the genotype "
                "files, or scan them apart without predictions."
            )
        values = self.predictions[chromosome].astype(float)
        rest = values - self.x @ np.linalg.lstsq(self.x, values)[0]
        return rest[:, None] if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(values) else self.x[:, :0]

    def scorer(self, file: int, chromosome: str) -> "Scorer":
        key = (None if self.predictions is None else chromosome, self.genotypes.lists[file])
        if key not in self.scorers:
            self.scorers = {key: self._laid_out(self.null(key[0]), file)}
        return self.scorers[key]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(
            repr((VERSION, VARIANTS_IN_A_BLOCK, self.rarest, self.genotypes.lists)).encode()
        )
        predicted, males = (self.predictions or {}).values(), [file.male for file in self.genotypes.files]
        for array in (self.x, self.y, self.cluster, self.taus, self.genotypes.places, *predicted, *males):
            digest.update(b"none" if array is None else np.ascontiguousarray(array).data)
        for path in (path for file in self.genotypes.files for path in file.files):
            digest.update(_digest(path))
        return digest.hexdigest()


def _digest(path: Path) -> bytes:
    """Its size and evenly spaced samples, but not its date, which changes when a restarted job copies it again."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for start in range(0, size, max(_HASHED_BYTES, size // _HASHED_PARTS)):
            file.seek(start)
            digest.update(file.read(_HASHED_BYTES))
    return digest.digest()


def _sample(spans: list[tuple[int, Span]], genotypes: Genotypes) -> list[tuple[int, Span]]:
    """The first variants of evenly spaced blocks, in the files that list the same people as the first."""
    alike = [(file, span) for file, span in spans if genotypes.lists[file] == 0]
    chosen = alike[:: -(-len(alike) // _SAMPLED_BLOCKS)]
    size = _SAMPLED_VARIANTS // len(chosen)
    return [(file, span._replace(stop=min(span.stop, span.start + size))) for file, span in chosen]


def _scan_block(job: _Job, task: tuple[int, int, Span]) -> tuple[int, int, Block]:
    block, file, span = task
    pieces = job.genotypes.files[file].read(span)
    scored = [job.scorer(file, piece.variants.chromosome[0])(piece) for piece in pieces]
    return block, span.stop - span.start, Block.joined(scored)


def _genotypes(design: Design) -> Genotypes:
    """Those of the design's rows. It refuses whatever in the table a scan would otherwise ignore."""
    extract = design.source.extract
    if extract.genotypes is None:
        raise FedstanError(
            Notice("A scan of the genome needs genotype files. Name them with {genotypes:option}.")
        )
    for option, given in (
        (Notice("{weights:option}"), design.sample.has_sampling_weights),
        (Notice("{stratify_by:option}"), extract.drawing.stratify_by),
        (Notice("{incomplete:option}", incomplete="weight"), extract.drawing.incomplete == "weight"),
        (Notice("{imputed_by:option}"), extract.drawing.imputed_by or extract.stack is not None),
    ):
        if given:
            raise FedstanError(
                Notice(
                    "A scan of the genome cannot honour {option}. Remove it; a model of one variant can.",
                    option=option,
                )
            )
    return extract.genotypes.take(design.source.positions)


def _checked_taus(taus: Sequence[float]) -> Array:
    checked = [number("taus", tau, above=0, below=1) for tau in taus]
    if not checked or len(set(checked)) < len(checked):
        raise refused("taus", list(taus), "Give one or more different numbers between 0 and 1.")
    return np.array(checked)


def _outcome(design: Design, taus: Array, spread_ties: bool) -> Array:
    """As the quantile model takes it, after that model's checks at the outermost taus."""
    with postponed_warnings() as said:
        for tau in {taus.min(), taus.max()}:
            family = QuantileFamily(tau=float(tau), spread_ties=spread_ties)
            objective: Any = family.objective(design, None, sampled=False)
    for message, shared in dict(said).items():
        warn(message, shared=shared)
    return objective.y


def scan_site(
    design: Design,
    taus: Sequence[float],
    *,
    spread_ties: bool = True,
    least_count: int = LEAST_COUNT,
    least_clusters: int = 1,
    predictions: PathLike | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    checkpoint: PathLike | None = None,
) -> SiteScan:
    """Scan every variant of the design's table, with the design's terms as covariates.

    A variant is withheld unless `least_count` people, in `least_clusters` clusters, differ from its commonest
    genotype. `predictions` is regenie's file. `checkpoint` is a folder, from which a killed scan resumes.
    """
    genotypes, checked = _genotypes(design), _checked_taus(taus)
    rarest = whole("least_count", least_count, least=1), whole("least_clusters", least_clusters, least=1)
    check_executor(workers, cluster)
    with progress("Fitting the covariates"), serial_blas():
        spans = [
            (at, span) for at, file in enumerate(genotypes.files) for span in file.blocks(VARIANTS_IN_A_BLOCK)
        ]
        outcome = design.source.plan.formula.outcome.text
        predicted = (
            None if predictions is None else read_predictions(as_path(predictions), genotypes, outcome)
        )
        design = own_model(replace(design, origin=None), centred=False, whole=False).design
        y = _outcome(design, checked, spread_ties)
        sample = _sample(spans, genotypes)
        job = _Job(genotypes, design.x, y, design.sample.cluster, checked, rarest, predicted, sample)
        folder = Folder(None, "") if checkpoint is None else Folder(as_path(checkpoint), job.fingerprint())
        counts = [folder.count(block) for block in range(len(spans))]
        tasks = [(block, *spans[block]) for block, count in enumerate(counts) if count is None]
        if tasks and predicted is None:
            job.null(None)
    read = sum(span.stop - span.start for _, span in spans)
    with progress("Scanning variants", read) as advance, folder.filling():
        advance(read - sum(span.stop - span.start for *_, span in tasks))

        def receive(result: tuple[int, int, Block]) -> None:
            block, scanned, found = result
            folder.put(block, found)
            counts[block] = len(found)
            advance(scanned)

        run_tasks(_scan_block, job, tasks, receive, workers=workers, cluster=cluster)
    return SiteScan(checked, len(y), read, sum(filter(None, counts)), len(spans), folder)
