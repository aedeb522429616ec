"""A methods paragraph that states what one fit did."""

import numpy as np

from fedstan.display.content import SAMPLERS, degrees_of_freedom, how_drawn, summaries
from fedstan.display.findings import FitFindings
from fedstan.display.formatting import counted, listed, percent, plain

REFERENCE = (
    'Li, Tian and Cai, "Sampling-based federated inference for M-estimators with non-smooth objective '
    'functions", arXiv:2505.02356.'
)


def methods_paragraph(fit: FitFindings) -> str:
    return plain(" ".join([*_target(fit), *_sources(fit), *_intervals(fit), *_pooling(fit), *_designs(fit)]))


def _target(fit: FitFindings) -> list[str]:
    broadcast = fit.broadcast
    sampling, settings, rows = broadcast.sampling, broadcast.settings, broadcast.summary.rows
    title = broadcast.model.title()
    named = "" if broadcast.site == "target" else f"{broadcast.site}, "
    first_release = broadcast.software.startswith("0.1.")
    departures = (
        "mirrored evaluation points that each source re-centres, and small-sample corrections"
        if first_release
        else "each source summarised at its own optimum, weights from the precision that each site's predictors "
        "promise, and a correction for leverage"
    )
    version = (
        "following their algorithm as published"
        if settings.literal
        else f"with the software's departures from it: whitened coordinates, {departures}"
    )
    sampler = SAMPLERS[sampling.sampler] + (f" (CmdStan {sampling.cmdstan})" if sampling.cmdstan else "")
    temperature = "calibrated" if settings.temperature is None else "fixed"
    perturbation = (
        "the closed-form variance of the perturbed objective"
        if settings.perturbation == "closed-form"
        else f"perturbing the objective with random {settings.perturbation} weights"
    )
    return [
        f"We fitted the model {broadcast.coding.formula} ({title[0].lower()}{title[1:]}) for the target site, "
        f"{named}which contributed {rows.used:,} of its {counted(rows.read, 'row')}.",
        f"We used the federated method of Li, Tian and Cai (arXiv:2505.02356) in fedstan "
        f"{fit.record.software}, {version}.",
        f"The target's estimate came from {settings.chains} chains of {sampling.draws:,} draws from the "
        f"quasi-posterior, sampled by {sampler} at a {temperature} temperature of {sampling.temperature:.3g} "
        f"(largest R-hat {max(sampling.r_hat):.3f}).",
        f"Standard errors are of sandwich form, with the score's variance obtained from {perturbation}.",
    ]


def _sources(fit: FitFindings) -> list[str]:
    record, sites = fit.record, fit.sites
    answered, borrowed = sites[sites["status"] != "declined"], sites[sites["status"] == "borrowed"]
    declined = len(sites) - len(answered)
    sentences = [f"{counted(declined, 'source site')} declined to take part."] if declined else []
    if answered.empty:
        return [*sentences, "No source site contributed, so the results rest on the target's rows alone."]
    sentences.insert(
        0,
        f"In one round, {counted(len(answered), 'source site')} with {counted(int(answered['n'].sum()), 'row')} "
        "supplied the score, curvature and score variance of the objective near the target's estimate, and "
        "no row-level values.",
    )
    if record.broadcast.site_specific:
        terms = listed([fit.label(term) for term in record.broadcast.site_specific])
        sentences.append(f"We let {terms} differ by site, and tested and borrowed only the other terms.")
    sentences.append(
        "Each source was compared with the target by a chi-squared test on "
        f"{counted(degrees_of_freedom(fit), 'degree')} of freedom."
    )
    if record.borrow == "partial":
        sentences.append("The sources' weights came from partial pooling.")
    elif record.borrow == "adaptive":
        penalty = "a group lasso" if record.penalty == "group" else "an element-wise lasso"
        tuning = "the default penalty level"
        if record.penalty_level is not None:
            tuning = f"lambda = {', '.join(f'{value:g}' for value in np.ravel(record.penalty_level))}"
        sentences.append(
            f"Weights were chosen to minimise the variance of the combined estimate under {penalty} "
            f"({tuning}) that penalises a source more heavily the more it disagrees."
        )
        if len(answered) > 1 and not record.broadcast.settings.literal:
            sentences.append(
                "Disagreement was judged against the target and the other retained sources together."
            )
    else:
        chosen = "every usable source" if record.borrow == "all" else "the sources that we named"
        sentences.append(f"Whatever the test showed, we gave inverse-variance weights to {chosen}.")
    if borrowed.empty:
        return [*sentences, "No source was borrowed from, so the estimates are the target's own."]
    return [
        *sentences,
        f"The estimate borrows from {counted(len(borrowed), 'source')} "
        f"({counted(int(borrowed['n'].sum()), 'row')}), with a total weight of {borrowed['weight'].sum():.1%}.",
    ]


def _intervals(fit: FitFindings) -> list[str]:
    if not fit.borrows:
        return [f"We report {percent(fit.level)} Wald intervals."]
    return [
        f"We report {percent(fit.level)} Wald intervals, which assume that the borrowed sites share the target's "
        f"coefficients, and {percent(fit.level)} robust intervals, an addition of fedstan's that does not: they "
        "invert tests on the target's own estimate, and use the sources only to divide the error rate "
        "between the two tails."
    ]


def _designs(fit: FitFindings) -> list[str]:
    sentences = []
    if drawn := [f"{site} ({how_drawn(one)})" for site, one in summaries(fit) if one and one.drawn]:
        sentences.append(
            f"Estimates and standard errors allow for the sampling design at {listed(drawn)}, and intervals use "
            "Student's t with Satterthwaite's degrees of freedom."
        )
    if fit.performance is not None:
        measure = fit.broadcast.model.measure(fit.broadcast.coding).name
        sentences.append(
            f"The {measure} at the target was corrected for optimism by the trace of curvature times covariance."
        )
    return sentences


def _pooling(fit: FitFindings) -> list[str]:
    if fit.pooling is None:
        return []
    return [
        f"Partial pooling, another addition, gave {percent(fit.level)} posterior intervals from a hierarchical model "
        "in which the sites' coefficients are normal around a common mean, any site or term may lie far off, and the "
        f"spread between sites is integrated out (prior scale {fit.pooling.prior_scale:g})."
    ]
