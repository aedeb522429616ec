"""From a site's screened rows and its exact results to the summary that its file holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fedstan.approximation import Quadratic
from fedstan.common.arrays import significant
from fedstan.common.records import LATEST
from fedstan.exchange.disclosure import Disclosure
from fedstan.exchange.policies import rounding_notice
from fedstan.exchange.remarks import stored_warnings
from fedstan.exchange.summary import Drawn, Performance, Rules, Summary
from fedstan.formulas.adjusters import columns_of, formula_of
from fedstan.formulas.design import Design
from fedstan.formulas.formula import parse
from fedstan.inference.limits import Rise
from fedstan.privacy import ledger
from fedstan.privacy.blur import Blur
from fedstan.privacy.characteristics import characteristics
from fedstan.privacy.counts import stated_copies, stated_design, stated_rows
from fedstan.privacy.screening import Screened
from fedstan.stored import Fixed, Shared


class Release:
    """All that a file needs from the table, taken at once so that the table can be freed.

    A reply keeps to the `version` of its broadcast, whose sender must be able to read it.
    """

    def __init__(self, rows: Screened, rules: Disclosure, *, version: int = LATEST) -> None:
        design, self.rules, self.coding, self.version = rows.design, rules, rows.coding, version
        self.blur, self.rows = Blur.of(design, rows.family, rules), stated_rows(design, rules)
        self.adjusted_for = tuple(
            dict.fromkeys(name for term in design.adjusted_for for name in _public(term))
        )
        person = design.sample.person
        self.least_rows = rules.min_cell * (1 if person is None else int(np.bincount(person).max()))
        self.characteristics, self.sketches = None, None
        if self.current and rules.describe and not rows.breaches:
            self.characteristics = characteristics(design, rules, ranked=rows.family.centred)
        if rules.ledger is not None and not rows.breaches:
            with ledger.opened(rules.ledger) as book:
                self.sketches = book.sketches(design)
                book.check(self.sketches, rules.min_cell)
        # With too few clusters, the model's own checks refuse the rows.
        self.drawn = stated_design(design, rules.min_cell) if design.sample.freedom >= 2 else None
        self.lacking = design.lacking
        self.reweighted = design.sample.response is not None
        self.surveyed = design.sample.has_sampling_weights or design.sample.cluster is not None
        self.family, self.pooled, self._begun = rows.family, bool(rows.later), False
        self.copies = stated_copies(design, 1 + len(rows.later), rules.min_cell)
        rows.design = design.without_origin()

    @property
    def current(self) -> bool:
        """Whether the file's format has the fields that version 3 added."""
        return self.version >= 3

    def include(self, design: Design) -> None:
        """Each completed copy in its turn, so that the noise is keyed to all of them."""
        if self._begun:
            self.blur = self.blur.joined(Blur.of(design, self.family, self.rules))
        self._begun = True

    def summary(
        self,
        blurred: Quadratic,
        rises: Sequence[Rise | None],
        performance: Performance | None,
        *,
        ties_spread: bool,
        uninformed: tuple[str, ...] = (),
    ) -> Summary:
        rules, drawn = self.rules, self.drawn
        if self.pooled and blurred.sound:
            drawn = drawn or Drawn(weighted=False, clusters=None, strata=1, freedom=blurred.freedom)
            drawn = drawn.model_copy(update={"freedom": significant(min(drawn.freedom, blurred.freedom), 2)})
        if (
            drawn is not None
            and not self.surveyed
            and (self.version == 1 or not (self.reweighted or self.copies))
        ):
            blurred, drawn = _as_normal(blurred, drawn.freedom), None
        return Summary.of(
            blurred,
            self.rows,
            self.blur.rises(rises),
            uninformed=uninformed,
            adjusted_for=self.adjusted_for,
            drawn=drawn,
            performance=performance,
            ties_spread=ties_spread and self.current,
            characteristics=self.characteristics or None,
            rules=Rules(min_cell=rules.min_cell, policy=rules.policy, step=1) if self.current else None,
            reweighted=self.reweighted and self.current,
            lacking=self.lacking,
            copies=self.copies if self.current else None,
        )

    def warnings(self, said: Sequence[Shared]) -> tuple[str, ...]:
        if not self.current:
            said = [
                *said,
                *[Shared(Fixed.REWEIGHTED)] * self.reweighted,
                *[Shared(Fixed.IMPUTED)] * bool(self.copies),
            ]
        stored = stored_warnings(said, self.coding, 1 if self.rules.min_cell == 1 else self.least_rows)
        policy = self.rules.policy
        return stored if self.current or policy is None else (*stored, rounding_notice(policy))

    def record(self, asker: str) -> None:
        """The last step before a file exists."""
        if self.rules.ledger is not None and self.sketches is not None:
            with ledger.opened(self.rules.ledger) as book:
                book.enter(self.sketches, self.rules.min_cell, asker, self.coding.formula)


def _as_normal(own: Quadratic, freedom: float) -> Quadratic:
    """For a file that states no degrees of freedom: a variance whose normal 95% interval is as wide as Student's."""
    return replace(own, score_variance=own.score_variance * (1 + 2.5 / (freedom - 1.5)))


def _public(term: str) -> list[str]:
    """A site's own term by its name, or by its columns if it quotes a level or a number."""
    nodes = parse(formula_of([term])).nodes
    quotes = any(node.op in ("text", "number") or node.options for node in nodes)
    return columns_of([term]) if quotes else [term]
