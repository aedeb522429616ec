"""Named export rules. Each is our reading of a published text, which docs/privacy.md cites."""

from typing import NamedTuple


class Policy(NamedTuple):
    title: str
    min_cell: int
    step: int  # counts are rounded to a multiple of this
    residual_freedom: int = 0  # people beyond the number of terms


POLICIES = {
    # The step is over 20, so that no difference between two stated counts looks like a forbidden one either.
    "all-of-us": Policy("All of Us", 21, 25),
    "opensafely": Policy("OpenSAFELY", 8, 5),
    "genomics-england": Policy("Genomics England", 5, 5),
    "finngen": Policy("FinnGen", 5, 5),
    "acro": Policy("ACRO", 10, 10, residual_freedom=10),
}


def rounding_notice(policy: str) -> str:
    """For a reply in an earlier format, which has no field for the rules."""
    return f"This site's counts are rounded, under the export rules of {POLICIES[policy].title}."
