"""How each site treated missing values, in words."""

from fedstan.display.findings import Findings
from fedstan.display.formatting import some
from fedstan.display.sites import answered
from fedstan.exchange import Summary


def treatment(summary: Summary) -> list[str]:
    """What a site did other than drop its incomplete rows, as the ends of sentences that begin with its name."""
    said = []
    if summary.copies:
        said.append(f"pooled {summary.copies} imputed copies by Rubin's rules")
    if summary.reweighted:
        said.append("weighted complete rows by the inverse of their estimated chance of being complete")
    return said


def sentences(result: Findings) -> list[str]:
    """Nothing, if no site did more than drop rows."""
    sites, by_treatment = answered(result), dict[str, list[str]]()
    if not any(treatment(one) for _, one in sites):
        return []
    for site, one in sites:
        for said in treatment(one) or ["used only complete, eligible rows"] * (one.rows.used < one.rows.read):
            by_treatment.setdefault(said, []).append(site)
    clauses = [
        f"{'each site' if len(names) == len(sites) > 1 else some(names, 8)} {said}"
        for said, names in by_treatment.items()
    ]
    return [f"For missing values, {'; '.join(clauses)}."]
