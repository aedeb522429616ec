"""The result of a genome scan, alone or combined."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fedstan.common.validation import choice, instance, number
from fedstan.errors import FedstanError
from fedstan.exchange.genome_messages import GenomeBroadcast, GenomeFitHeader
from fedstan.genome import report
from fedstan.genome.combining import GENOME_WIDE, alone
from fedstan.genome.export import export
from fedstan.genome.source import GenomeReply
from fedstan.genome.store import Store, load_store
from fedstan.genome.views import View
from fedstan.models.quantile.declaration import Quantile
from fedstan.runtime.files import PathLike
from fedstan.study import single
from fedstan.tables.table import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GenomeFit:
    """A target's scan, alone or after borrowing. Made by the steps of `fedstan.genome`; read by `load`.

    Its variants stay in a file, and are read when asked for. Where a method takes an `interval`, that is
    ``"partial"``, ``"wald"`` or ``"target"``, and by default the fit's own.
    """

    def __init__(self, store: Store[GenomeFitHeader]) -> None:
        self._store = store

    @property
    def broadcast(self) -> GenomeBroadcast:
        """What the target sends to every source. It holds no variant."""
        return self._store.header.broadcast

    @property
    def target(self) -> "GenomeFit":
        """The target's own scan."""
        return GenomeFit(alone(self._store))

    @property
    def sites(self) -> pd.DataFrame:
        """For each source, its people and variants, and the target's variants by how they matched there."""
        return View.of(self._store).sites()

    def unmatched(self) -> pd.DataFrame:
        """Each of the target's variants for which a source lends nothing, with the `site` and the `reason`."""
        return View.of(self._store).unmatched()

    def summary(
        self,
        level: float = 0.95,
        interval: str | None = None,
        *,
        variants: Sequence[str] | None = None,
        below: float | None = None,
    ) -> pd.DataFrame:
        """A row for each variant and tau. After borrowing, only the `target_` p-values rest on the target alone.

        Parameters
        ----------
        variants
            Give only the variants with these names.
        below
            Give only those whose `p_across_taus` is under this.

        Examples
        --------
        >>> own.summary(variants=["rs7"])["tau"].tolist()
        [0.1, 0.5, 0.9]
        """
        view = View.of(self._store, interval, level)
        rows = None if variants is None else view.rows_named(variants)
        if below is not None:
            small = np.flatnonzero(
                view.evidence[f"{view.prefix}p_across_taus"] < number("below", below, above=0)
            )
            rows = small if rows is None else np.intersect1d(rows, small)
        return view.summary(rows)

    def hits(
        self, below: float = GENOME_WIDE, *, level: float = 0.95, interval: str | None = None
    ) -> pd.DataFrame:
        """The lead variant of each locus whose p-value, at the target or over all sites, is under `below`.

        A lead has no stronger lead within 500 kb. Its row is that of `summary` for its strongest tau.

        Examples
        --------
        >>> own.hits(1e-4)["variant"].tolist()
        ['rs7']
        """
        view = View.of(self._store, interval, level)
        return view.strongest(view.summary(view.lead_rows(number("below", below, above=0))))

    def refit(
        self,
        variant: str,
        target: Data,
        sources: Mapping[str, Data] | None = None,
        *,
        tau: float | None = None,
        **options: Any,
    ) -> Any:
        """Fit one variant exactly, in Stan, by the ordinary study with the variant as its one shared term.

        Parameters
        ----------
        variant, tau
            The variant's name, and the quantile. By default, its strongest.
        target
            The target's `Table`.
        sources
            With each source's name and `Table`, the result is a `Fit`, as from `fedstan.federate`. Without, it is a
            `TargetFit`, whose broadcast the sources answer with `fedstan.respond`.
        options
            Those of `fedstan.federate` or `fedstan.fit_target`, such as `seed`.

        Examples
        --------
        >>> own.refit("rs7", biobanks["Boston"], seed=1).params.index.tolist()
        ['Intercept', 'age', 'rs7_A']
        """
        view, sent = View.of(self._store), self.broadcast
        rows = view.rows_named(instance("variant", variant, str, "Give one variant's name."))
        if len(rows) > 1:
            raise FedstanError(
                f"{len(rows)} variants are named {variant!r}. Give each a name of its own, and scan again."
            )
        (found,) = view.strongest(view.summary(rows)).to_dict("records")
        model = Quantile(
            f"{sent.coding.formula} + `{variant}_{found['effect_allele']}`",
            tau=found["tau"] if tau is None else tau,
            site_specific=sent.coding.terms,
            spread_ties=sent.spread_ties,
        )
        options = {"site": sent.site} | options
        if sources is None:
            return single.fit_target(model, target, **options)
        return single.federate(model, target, sources, **{"borrow": self._store.header.borrow} | options)

    def plot(
        self,
        kind: str = "manhattan",
        path: PathLike | None = None,
        *,
        variants: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str | None = None,
    ) -> "Figure":
        """Draw ``"manhattan"``, ``"qq"``, or the ``"effects"`` against tau of the strongest loci or of `variants`.

        Examples
        --------
        >>> figure = own.plot("effects", "effects.png", variants=["rs7"])
        """
        from fedstan.display.figures import save
        from fedstan.genome import plots

        view, whole = View.of(self._store, interval, level), {"manhattan": plots.manhattan, "qq": plots.qq}
        figure = (
            whole[kind](view)
            if choice("kind", kind, (*whole, "effects")) in whole
            else plots.effects(view, variants)
        )
        if path is not None:
            save(figure, path)
        return figure

    def report(self, path: PathLike, *, level: float = 0.95, interval: str | None = None) -> None:
        """Write one HTML file with the loci, the three plots, how the variants matched, and the methods."""
        report.write_report(View.of(self._store, interval, level), path)

    def export(self, path: PathLike, tau: float | None = None, *, interval: str | None = None) -> None:
        """Write tab-separated text: one `tau` in the GWAS Catalog's format, or without one every value of the file.

        Examples
        --------
        >>> own.export("upper.tsv.gz", tau=0.9)
        """
        export(self._store, path, tau, View.of(self._store, interval).prefix)

    def save(self, path: PathLike) -> None:
        """Write this as Parquet, which `fedstan.load` reads. An existing file is replaced only by a complete one."""
        self._store.save(path)

    def describe(self) -> str:
        """Say in plain words everything that the file holds."""
        return self._store.describe()

    def __repr__(self) -> str:
        return as_text(self)


def as_text(fit: GenomeFit, interval: str | None = None, level: float = 0.95) -> str:
    return report.as_text(View.of(fit._store, interval, level))


def opened(path: PathLike) -> GenomeFit | GenomeReply:
    store = load_store(path)
    return GenomeFit(store) if isinstance(store.header, GenomeFitHeader) else GenomeReply(store)
