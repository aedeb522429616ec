"""A site's column of Table 1: the people whom the model used, in figures that may leave."""

import math
from collections.abc import Mapping

import numpy as np

from fedstan.common.arrays import Array, classes_of, few_values
from fedstan.common.dominance import DOMINANT, dominant
from fedstan.common.noise import NO_NOISE, Noise
from fedstan.exchange.disclosure import Disclosure, step_of
from fedstan.exchange.summary import EVENTS, Characteristic
from fedstan.formulas.design import Design
from fedstan.formulas.formula import columns_of
from fedstan.formulas.moments import blurred_moments, smooth_quantile
from fedstan.formulas.spells import outcome_classes, time_observed
from fedstan.privacy.counts import rounded
from fedstan.tables.columns import label

_JITTER = 2.5  # people, before a count is rounded, so that its crossing a boundary tells of no one


def characteristics(design: Design, rules: Disclosure, *, ranked: bool) -> dict[str, Characteristic]:
    """The outcome, and then each column that the model reads. One that would describe a few people is left out."""
    site, plan, rows = _Site(design, rules), design.source.plan, design.source.rows
    outcome, y, found = plan.formula.outcome, design.y, {}
    if design.event is not None:
        time, event = (node.text for node in outcome.args[-2:])
        found[event] = site.counted(outcome_classes(design))
        if design.entry is not None:
            found[outcome.args[0].text] = site.measured(design.entry)
            time = f"{time} - {outcome.args[0].text}"
        found[time] = site.measured(time_observed(design), follow_up=True)
    elif ranked and len(classes := classes_of(y)) == 2:
        found[outcome.text] = site.counted({EVENTS: y == classes[1], "no event": y == classes[0]})
    elif outcome.op != "column" or outcome.value not in rows.codes:
        found[outcome.text] = site.numeric(y, classes if ranked else list(few_values(y)))
    described = () if not found else columns_of([outcome])
    for name in (name for name in plan.columns if name not in described):
        if name in rows.codes:
            codes = rows.kept(rows.codes[name])
            found[name] = site.counted(
                {level: codes == at for at, level in enumerate(plan.columns[name].levels)}
            )
        elif name in design.terms:
            at = design.terms.index(name)
            found[name] = site.numeric(design.x[:, at], list(few_values(design.x[:, at])), at)
        else:
            values = rows.number(name)
            found[name] = site.numeric(values, list(few_values(values)))
    return {name: one for name, one in found.items() if one is not None}


class _Site:
    """Noise is keyed to the column alone, so that the models of a scan repeat it and it does not average out."""

    def __init__(self, design: Design, rules: Disclosure) -> None:
        self.design, self.rules, self.least = design, rules, rules.min_cell

    def _noise(self, n: int, *figures: float) -> Noise:
        return NO_NOISE if self.least == 1 else Noise.keyed(n, list(figures))

    def counted(self, members: Mapping[str, Array]) -> Characteristic | None:
        counts = {level: int(np.count_nonzero(member)) for level, member in members.items()}
        if self.least == 1:
            return Characteristic(counts=dict(counts))
        hidden = {
            level for level, member in members.items() if self.design.sample.people(member) < self.least
        }
        # The rest of the total would give them away, so the next smallest joins them.
        shown = sorted(counts.keys() - hidden, key=lambda level: (counts[level], level))
        if shown and any(counts[level] for level in hidden):
            hidden.add(shown[0])
        n = len(self.design.y)
        jitter = _JITTER * self._noise(n, *(count / n for count in counts.values()))("counts", len(counts))
        moved = np.array(list(counts.values())) + jitter * (self.rules.policy is None)
        stated = {
            level: None if level in hidden else rounded(max(count, 1), step_of(self.rules), self.least)
            for level, count in zip(counts, moved.tolist(), strict=True)
        }
        return Characteristic(counts=stated) if len(hidden) < len(counts) else None

    def numeric(self, values: Array, classes: list[float], term: int | None = None) -> Characteristic | None:
        if not classes:
            return self.measured(values, term=term)
        found = self.counted({label(value): values == value for value in classes})
        # Here a level's name is a value, which must be many people's.
        return None if found is None or None in (found.counts or {}).values() else found

    def measured(
        self, values: Array, *, term: int | None = None, follow_up: bool = False
    ) -> Characteristic | None:
        design, person = self.design, self.design.sample.person
        if term is not None:
            mean, spread = design.means[term], design.deviations[term]
            low, high = design.ranges[0][term], design.ranges[1][term]
        else:
            if (absent := np.isnan(values)).any():
                if design.sample.people(~absent) < self.least:
                    return None
                values, person = values[~absent], None if person is None else person[~absent]
            mean, spread, low, high = values.mean(), values.std(), values.min(), values.max()
        n, furthest = len(values), float(max(high - mean, mean - low))
        if not (low < high and n > 1):
            return None
        rows = 1 if person is None else int(np.bincount(person).max())
        if furthest**2 * rows * (self.least - 1) >= DOMINANT * n * spread**2:
            squares = (values - np.median(values)) ** 2
            held = squares if person is None else np.bincount(person, squares)
            if dominant(held, squares.sum(), self.least) is not None:
                return None
        noise = self._noise(n, (high - mean) / spread, (mean - low) / spread)
        mean, spread = blurred_moments(mean, spread * math.sqrt(n / (n - 1)), furthest, n // rows, noise, "")
        digits = 2 - math.floor(math.log10(spread))
        median = (
            round(smooth_quantile(np.sort(values), 0.5, self.least * rows, noise), digits)
            if follow_up
            else None
        )
        return Characteristic(mean=round(float(mean), digits), sd=round(float(spread), digits), median=median)
