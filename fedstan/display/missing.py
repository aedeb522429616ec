"""How each site treated missing values, in words."""

from fedstan.display.findings import Findings, Wording
from fedstan.display.formatting import listed, some
from fedstan.display.sites import answered
from fedstan.exchange import Summary


def treatment(summary: Summary, wording: Wording) -> list[str]:
    """What a site did other than drop its incomplete rows, as the ends of sentences that begin with its name."""
    said = []
    if summary.copies:
        said.append(f"pooled {summary.copies} imputed copies by Rubin's rules")
    if summary.reweighted:
        said.append("weighted complete rows by the inverse of their estimated chance of being complete")
    if summary.lacking:
        columns = listed(list(map(wording.column, summary.lacking)))
        said.append(f"lacked {columns}, and lent through the smaller model, which the target also fitted")
    return said


def sentences(result: Findings) -> list[str]:
    """Nothing, if no site did more than drop rows."""
    sites, by_treatment = answered(result), dict[str, list[str]]()
    if not any(treatment(one, result.wording) for _, one in sites):
        return []
    for site, one in sites:
        dropped = one.rows.used < one.rows.read and not one.reweighted
        for said in treatment(one, result.wording) + ["used only complete, eligible rows"] * dropped:
            by_treatment.setdefault(said, []).append(site)
    clauses = [
        f"{'each site' if len(names) == len(sites) > 1 else some(names, 8)} {said}"
        for said, names in by_treatment.items()
    ]
    return [f"For missing values, {'; '.join(clauses)}."]
