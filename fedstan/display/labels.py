"""Readable names for terms, from the labels of their columns."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches

from fedstan.display.findings import Findings, Wording
from fedstan.errors import FedstanError, tell
from fedstan.exchange import Broadcast
from fedstan.formulas.coding import Factor, Layout, layout, levels_of
from fedstan.formulas.expression import Node, width
from fedstan.notice import Notice

Labels = Mapping[str, str] | None
# A quoted value, a name in backticks, or a name that is neither a function's nor an argument's.
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|([\w.]++)(?!\s*(?:\(|=[^=]))""")


def checked(labels: object) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) and text.strip() for pair in labels.items() for text in pair
    ):
        raise FedstanError(
            Notice(
                "{labels:name} must give some text for each name of a column or a term, as in {labels:option}.",
                labels={"bmi": "Body mass index"},
            )
        )
    return dict(labels)


def warn_of_unused(labels: Labels, known: Collection[str]) -> None:
    """No error, since one set of labels may serve several models."""
    if unused := [name for name in checked(labels) if name not in known]:
        near = [match for name in unused for match in get_close_matches(name, known, n=1)]
        hint = Notice(" Did you mean {near:term}?", near=near) if near else ""
        finding = Notice(
            "{labels:name} names what is no column or term of the model: {unused}.",
            unused=", ".join(map(repr, unused)),
        )
        tell(finding + hint)


def names_in(results: Iterable[Findings]) -> set[str]:
    """All that a label can be given to."""
    known: set[str] = set()
    for result in results:
        coding = result.broadcast.coding
        plan = layout(coding)
        known |= {*coding.terms, *plan.needed, *(node.text for node in plan.formula.variables)}
        known |= {coding.outcome, *result.wording.labels.values()}
        for summary in (result.broadcast.summary, *(reply.summary for reply in result.replies)):
            known |= set(summary.adjusted_for if summary else ())
    return known


def labelled(wording: Wording, broadcast: Broadcast, labels: Labels) -> Wording:
    """With the labels given, and for other columns those that the target's file had."""
    coding, given = broadcast.coding, checked(labels)
    plan, terms = layout(coding), {}
    columns = {column.name: column.label for column in coding.columns if column.label} | given
    columns |= _distinct({name: columns[name] for name in plan.needed if name in columns})
    for term, factors in plan.products.items():
        usual = wording.labels.get(term, term)
        parts = [_part(factor, plan, columns) for factor in factors]
        changed = parts != [_part(factor, plan, {}) for factor in factors]
        made = " \N{MULTIPLICATION SIGN} ".join(parts) if changed else usual
        terms[term] = columns.get(term) or columns.get(usual) or made
    columns.setdefault(coding.outcome, described(plan.formula.outcome, columns))
    return replace(wording, labels=_distinct(terms), columns=columns)


def described(node: Node, columns: Mapping[str, str]) -> str:
    """A variable, with a label in place of each column that has one."""
    if node.text in columns:
        return columns[node.text]
    if node.op == "column":
        return columns.get(node.value, node.text)
    return _PIECE.sub(lambda piece: columns.get(piece[1] or piece[2], piece[0]), node.text)


def _part(factor: Factor, plan: Layout, columns: Mapping[str, str]) -> str:
    node, position = factor
    if levels := levels_of(node, plan.columns):
        inner = node.args[0] if node.op in ("C", "cut") and node.text not in columns else node
        return f"{described(inner, columns)}: {levels[position]}"
    return described(node, columns) + f" [{position + 1}]" * (width(node) > 1)


def _distinct(labels: Mapping[str, str]) -> dict[str, str]:
    """Statistical packages cut long labels short, so two can be the same."""
    counts = Counter(labels.values())
    return {name: f"{text} ({name})" if counts[text] > 1 else text for name, text in labels.items()}
