"""A site's rules at work on a risk model or a validation: noise, stated counts and the ledger."""

from collections.abc import Iterable, Sequence

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.dominance import dominant
from fedstan.common.noise import Noise
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.exchange.disclosure import Disclosure, step_of
from fedstan.exchange.remarks import stored_warnings
from fedstan.exchange.summary import Rules
from fedstan.formulas import Design
from fedstan.formulas.stacking import CANNOT_POOL
from fedstan.privacy import ledger
from fedstan.privacy.blur import Blur
from fedstan.privacy.counts import account_for, rounded
from fedstan.privacy.screening import Screened
from fedstan.risk.measures import Measured
from fedstan.stored import Shared

_PEOPLE = 2.5  # the most by which noise moves a count, or under a policy half of its step


def fingerprint(design: Design) -> int:
    """Six digits that the same rows give again, in any order. They tell no more than the noise that they key."""
    outcome = design.y if design.event is None else design.y + design.event
    return int((Noise.of(outcome, design.x, design.deviations)("fingerprint") + 1) * 500_000)


class Site:
    """Noise is keyed to the rows and to the exact figure, so a figure that one person moves gets fresh noise."""

    def __init__(self, rows: Screened, rules: Disclosure) -> None:
        if rows.design.source.extract.stack is not None:
            raise FedstanError(CANNOT_POOL)
        rows.enforce()
        self.design, self.coding, self.rules = rows.design, rows.coding, rules
        self.sample, self.exact = rows.design.sample, rules.min_cell == 1
        if self.sample.freedom < 2:
            raise UnsuitableDataError("There are too few clusters here for a standard error. Use more rows.")
        self.blur = Blur.of(rows.design, rows.family, rules)
        self.most_rows = 1 if self.sample.person is None else int(np.bincount(self.sample.person).max())
        account_for(rows.design)

    @property
    def stated_rules(self) -> Rules:
        step = 1 if self.exact else step_of(self.rules)
        return Rules(min_cell=self.rules.min_cell, policy=self.rules.policy, step=step)

    @property
    def freedom(self) -> float | None:
        """Rounded down, since it counts clusters. None where Student's t is as good as normal."""
        freedom = self.sample.freedom
        return None if freedom > 1000 else freedom if freedom < 20 else freedom // 5 * 5

    def noise(self, purpose: str, figure: float, shape: int | tuple[int, ...] = ()) -> Array:
        return self.blur.noise(f"{purpose} {figure:.7g}", shape)

    def figure(self, purpose: str, measured: Measured) -> tuple[float, float]:
        value, error = measured[0], self.sample.error_of_sum(measured[1])
        return (value, error) if self.exact else self.blur.figure(f"{purpose} {value:.7g}", value, error)

    def people(self, rows: Array) -> int:
        """A person's spells count once."""
        person = self.design.person
        return int(np.count_nonzero(rows if person is None else np.bincount(person, rows)))

    def count(self, rows: Array) -> int:
        count = self.people(rows)
        if self.exact:
            return count
        jitter = _PEOPLE * float(self.noise("count", count)) * (self.rules.policy is None)
        return rounded(max(count + jitter, 1), step_of(self.rules), self.rules.min_cell)

    def share(self, purpose: str, value: float, person: float) -> float:
        """Moved by a few people, each of whom makes up `person` of it."""
        if self.exact:
            return float(np.clip(value, 0, 1))
        people = max(_PEOPLE, step_of(self.rules) / 2 * (self.rules.policy is not None))
        moved = value + people * person * float(self.noise(purpose, value))
        return round(float(np.clip(moved, 0, 1)), 1 - int(np.floor(np.log10(person))))

    def decided_by_few(self, values: Array, among: Array) -> bool:
        """Whether a few people hold nearly all the variation in some values, as under a model made to find them."""
        squares = self.sample.weighted(among * (values - np.median(values[among])) ** 2)
        held = squares if self.sample.person is None else np.bincount(self.sample.person, squares)
        return dominant(held, float(squares.sum()), self.rules.min_cell) is not None

    def warnings(self, said: Sequence[Shared]) -> tuple[str, ...]:
        return stored_warnings(said, self.coding, 1 if self.exact else self.rules.min_cell * self.most_rows)

    def record(self, asker: str, groups: Iterable[Array]) -> None:
        """The last step before a file exists. Each subgroup, and its cases by each time, is a request of its own."""
        if self.rules.ledger is None:
            return
        with ledger.opened(self.rules.ledger) as book:
            sketches = [book.sketches(self.design, rows) for rows in groups]
            if self.sample.response is not None:  # the weights tell of incomplete rows too
                sketches.append(book.sketches(self.design))
            for one in sketches:
                book.check(one, self.rules.min_cell)
            for one in sketches:
                book.enter(one, self.rules.min_cell, asker, self.coding.formula)
