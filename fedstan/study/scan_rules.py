"""The disclosure rules that concern a scan's models together: the ledger, and counts that could be subtracted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from fedstan.errors import held_warnings, postponed_warnings
from fedstan.exchange import Disclosure, Reply
from fedstan.privacy import ledger
from fedstan.privacy.counts import coarsened, differ_by_few
from fedstan.privacy.screening import Screened
from fedstan.results.target_fit import TargetFit
from fedstan.study.attempts import Attempt, attempt
from fedstan.study.options import SourceOptions
from fedstan.study.steps import with_rounded_counts

Options = TypeVar("Options", bound=SourceOptions)


def entered(
    options: Options, asker: str, screens: Mapping[str, Callable[[], Screened]]
) -> tuple[Options, dict[str, Attempt]]:
    """Enter each model in the ledger here, in order, since workers have no order and may not see the file.

    Gives the options for the workers, and the models that the ledger refuses.
    """
    rules, refused = options.rules, {}
    if rules.ledger is None:
        return options, {}
    with ledger.opened(rules.ledger) as book, held_warnings(), postponed_warnings():
        for name, screen in screens.items():
            # A model that fails here fails again in its turn, and is reported then.
            if (rows := attempt(name, options.site, screen).value) is None or rows.breaches:
                continue
            sketches = book.sketches(rows.design)
            if (checked := attempt(name, options.site, book.check, sketches, rules.min_cell)).unsuitable:
                refused[name] = checked
            else:
                book.enter(sketches, rules.min_cell, asker, rows.coding.formula)
    return replace(options, disclosure=replace(rules, ledger=None)), refused


def aligned(attempts: Sequence[Attempt], rules: Disclosure) -> list[Attempt]:
    """One site's replies or fits. If two of them count nearly the same rows, the counts of all are rounded."""
    done = [one.value for one in attempts if one.error is None]
    summaries = [(one if isinstance(one, Reply) else one.broadcast).summary for one in done]
    if rules.policy or not differ_by_few(filter(None, summaries), rules.min_cell):
        return list(attempts)

    def rounded(one: Reply | TargetFit) -> Reply | TargetFit:
        if isinstance(one, TargetFit):
            return with_rounded_counts(one, rules)
        return one.model_copy(update={"summary": one.summary and coarsened(one.summary, rules)})

    return [one if one.error is not None else replace(one, value=rounded(one.value)) for one in attempts]
