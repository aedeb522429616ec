"""The rules that a data holder sets on what may be computed from their rows."""

import os
from dataclasses import dataclass

from fedstan.common.validation import choice, number, true_or_false, whole
from fedstan.errors import FedstanError
from fedstan.exchange.policies import POLICIES
from fedstan.notice import Notice
from fedstan.runtime.files import PathLike, as_path

_USUAL_CELL, _USUAL_STEP = 3, 5


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    """A site's own disclosure rules. The thresholds are DataSHIELD's by default; no broadcast can change them.

    The rules count people. With `cluster_by`, a cluster counts as one, since it may be one person's visits, unless
    the clusters are a stratified survey's sampling units.

    Parameters
    ----------
    max_ratio
        The most parameters for each row.
    min_cell
        The fewest people whom any combination of the model's columns, class of the outcome or count may describe.
        With 1, nothing is refused or withheld for its size, and no noise is added.
    max_levels
        The most levels of a factor.
    small_cells
        ``"refuse"`` a model with a group under `min_cell`, or ``"drop"`` that group's rows and go on.
    policy
        A named set of export rules, which sets `min_cell` and rounds every count: ``"all-of-us"``,
        ``"opensafely"``, ``"genomics-england"``, ``"finngen"`` or ``"acro"``. A larger `min_cell` tightens it.
    ledger
        A file in which this site records whom each of its files describes. A request is refused if its people differ
        from an earlier one's by fewer than `min_cell`.
    describe
        False withholds this site's column of Table 1.

    Examples
    --------
    >>> Disclosure(policy="all-of-us").min_cell
    21
    """

    max_ratio: float = 0.33
    min_cell: int = _USUAL_CELL
    max_levels: int = 40
    small_cells: str = "refuse"
    policy: str | None = None
    ledger: PathLike | None = None
    describe: bool = True

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["max_ratio"] = number("max_ratio", self.max_ratio, above=0)
        fields["min_cell"] = whole("min_cell", self.min_cell, least=1)
        fields["max_levels"] = whole("max_levels", self.max_levels, least=2)
        choice("small_cells", self.small_cells, ("refuse", "drop"))
        true_or_false("describe", self.describe)
        if self.ledger is not None:
            fields["ledger"] = os.path.realpath(as_path(self.ledger))
        if self.policy is not None:
            least = POLICIES[choice("policy", self.policy, POLICIES)].min_cell
            if _USUAL_CELL != self.min_cell < least:
                raise FedstanError(
                    Notice(
                        "{min_cell:name} is {given}, but {policy:option} needs {least}. Raise it, or leave it out.",
                        given=self.min_cell, policy=self.policy, least=least,
                    )
                )  # fmt: skip
            fields["min_cell"] = max(self.min_cell, least)


def step_of(rules: Disclosure) -> int:
    """What a count is rounded to a multiple of, when it is rounded."""
    policy = None if rules.policy is None else POLICIES[rules.policy]
    if policy is not None and policy.min_cell == rules.min_cell:
        return policy.step
    unit = _USUAL_STEP if policy is None else policy.step
    return -(-rules.min_cell // unit) * unit
