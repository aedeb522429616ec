"""A methods paragraph that states what one fit, or one scan, did."""

import numpy as np

from fedstan.display import missing, notes
from fedstan.display.content import SAMPLERS, degrees_of_freedom
from fedstan.display.findings import Borrowed, Findings, FitFindings, ScanFindings
from fedstan.display.formatting import counted, listed, percent, plain, some
from fedstan.display.naming import PARTIAL, ROBUST, TARGET_ONLY
from fedstan.display.scan_content import rows_by_model, span
from fedstan.display.sites import answered, how_drawn, kinds, lenders, rounded, rows_of, rows_used
from fedstan.formulas.coding import layout

REFERENCE = (
    'Li, Tian and Cai, "Sampling-based federated inference for M-estimators with non-smooth objective '
    'functions", arXiv:2505.02356.'
)
_SUPPLIED = (
    "supplied the score, curvature and score variance of the objective near the target's estimate, and no "
    "row-level values."
)


def methods_paragraph(fit: FitFindings) -> str:
    broadcast, sampling = fit.broadcast, fit.broadcast.sampling
    title, temperature = (
        broadcast.model.title(),
        "calibrated" if broadcast.settings.temperature is None else "fixed",
    )
    sentences = [
        f"We fitted the model {fit.wording.formula or broadcast.coding.formula} ({title[0].lower()}{title[1:]}) "
        f"for {_the_target(fit)} which contributed {rows_of(broadcast.summary)}.",
        *_estimand(fit),
        *_software(fit),
        f"The target's estimate came from {broadcast.settings.chains} chains of {sampling.draws:,} draws from the "
        f"quasi-posterior, sampled by {_sampler(fit)} at a {temperature} temperature of {sampling.temperature:.3g} "
        f"(largest R-hat {max(sampling.r_hat):.3f}).",
        *["Chains of that length were run on each of its imputed copies."] * bool(broadcast.summary.copies),
        *_sources(fit),
        *_disclosure(fit),
        *_borrowing(fit),
        *_weight(fit),
        *_intervals(fit),
    ]
    if fit.performance is not None:
        measure = broadcast.model.measure(broadcast.coding).name
        sentences.append(
            f"The {measure} at the target was corrected for optimism by the trace of curvature times covariance."
        )
    return plain(" ".join(sentences))


def scan_methods(scan: ScanFindings) -> str:
    first, models = scan.first, list(scan.models.values())
    formulas = list(dict.fromkeys(one.wording.formula or one.broadcast.coding.formula for one in models))
    taus = sorted({tau for one in models if (tau := getattr(one.broadcast.model, "tau", None))})
    titles = [one.broadcast.model.title() for one in models if not hasattr(one.broadcast.model, "tau")]
    kinds = [f"quantile regression at tau = {listed([f'{tau:g}' for tau in taus])}"] * bool(taus)
    kinds += [title[0].lower() + title[1:] for title in dict.fromkeys(titles)]
    sentences = [
        f"We fitted {counted(len(models), 'model')} ({'; '.join(kinds)}) of the form {some(formulas)} for "
        f"{_the_target(first)} which contributed {rows_by_model([[one.broadcast.summary] for one in models])}.",
        *notes.across(scan, _estimand),
        *notes.across(scan, _software),
        f"The target's estimates came from {first.broadcast.settings.chains} chains of "
        f"{span([one.broadcast.sampling.draws for one in models])} draws from each quasi-posterior, sampled by "
        f"{_sampler(first)} (largest R-hat {max(max(one.broadcast.sampling.r_hat) for one in models):.3f}).",
    ]
    sources = [[summary for _, summary in answered(one)[1:]] for one in models]
    if any(sources):
        sentences.append(
            f"In one round, and for each model, {span(list(map(len, sources)))} of the "
            f"{counted(len(first.replies), 'source site')}, using {rows_by_model(sources)}, {_SUPPLIED}"
        )
    if lost := sum(failure.site == first.broadcast.site for failure in scan.failures):
        sentences.append(f"{counted(lost, 'further model')} could not be fitted.")
    sentences += (
        notes.across(scan, _disclosure) + notes.across(scan, _borrowing) + notes.across(scan, _intervals)
    )
    sentences.append(
        "Intervals are for each model alone. Within each term, p-values were adjusted across the fitted models by "
        "Benjamini and Hochberg's method."
    )
    return plain(" ".join(sentences))


def _the_target(fit: Findings) -> str:
    return "the target site," + f" {fit.broadcast.site}," * (fit.broadcast.site != "target")


def _sampler(fit: Findings) -> str:
    sampling = fit.broadcast.sampling
    return SAMPLERS[sampling.sampler] + (f" (CmdStan {sampling.cmdstan})" if sampling.cmdstan else "")


def _estimand(fit: Findings) -> list[str]:
    """All that decides what the coefficients mean."""
    model, formula, sentences = fit.broadcast.model, layout(fit.broadcast.coding).formula, []
    if treated := missing.sentences(fit):
        sentences += treated
    elif any(one.rows.used < one.rows.read for _, one in answered(fit)):
        sentences.append("Each site used only its complete, eligible rows.")
    sentences += model.methods(fit.broadcast.coding)
    if formula.strata:
        strata = listed(list(map(fit.wording.column, formula.strata)))
        sentences.append(f"The model was stratified: only people with the same {strata} were compared.")
    sentences += notes.ties(fit)
    if own := notes.own_terms(fit):
        sentences.append(f"Sites adjusted for terms of their own, which were not shared: {own}.")
    if drawn := [
        f"{site} ({how_drawn(one) or 'missing values'})" for site, one in answered(fit) if one.drawn
    ]:
        sentences.append(
            f"Estimates and standard errors allow for the sampling design at {listed(drawn)}, and intervals use "
            "Student's t with Satterthwaite's degrees of freedom."
        )
    return sentences


def _software(fit: Findings) -> list[str]:
    broadcast, settings = fit.broadcast, fit.broadcast.settings
    departures = (
        "mirrored evaluation points that each source re-centres, and small-sample corrections"
        if broadcast.software.startswith("0.1.")
        else "each source summarised at its own optimum, weights from each site's model-based precision, and a "
        "correction for leverage"
    )
    version = (
        "following their algorithm as published"
        if settings.literal
        else f"with the software's departures from it: whitened coordinates, {departures}"
    )
    perturbation = (
        "the closed-form variance of the perturbed objective"
        if settings.perturbation == "closed-form"
        else f"perturbing the objective with random {settings.perturbation} weights"
    )
    return [
        f"We used the federated method of Li, Tian and Cai (arXiv:2505.02356) in fedstan "
        f"{(fit.record or broadcast).software}, {version}.",
        f"Each site's covariance is of sandwich form, with the score's variance obtained from {perturbation}.",
    ]


def _sources(fit: Findings) -> list[str]:
    sources = [summary for _, summary in answered(fit)[1:]]
    declined = len(fit.replies) - len(sources)
    supplied = f"In one round, {counted(len(sources), 'source site')} with {rows_used(*sources)} {_SUPPLIED}"
    return [supplied] * bool(sources) + [f"{counted(declined, 'source site')} declined to take part."] * bool(
        declined
    )


def _disclosure(fit: Findings) -> list[str]:
    sites = answered(fit)

    def who(chosen: list[str]) -> str:
        return "each site" if len(chosen) == len(sites) else listed(chosen)

    sentences = []
    if noisy := [site for site, one in sites if one.rules and one.rules.min_cell > 1]:
        sentences.append(
            f"To protect individuals, a little noise was added to the summary sent by {who(noisy)}."
        )
    if coarse := [site for site, one in sites if rounded(one)]:
        sentences.append(f"Counts of rows were rounded by {who(coarse)}, under export rules.")
    return sentences


def _borrowing(fit: Findings) -> list[str]:
    record, sources = fit.record, len(answered(fit)) - 1
    if record is None or not sources:
        return ["No source site contributed, so the results rest on the target's rows alone."]
    sentences = []
    if specific := fit.broadcast.site_specific:
        terms = listed(list(map(fit.label, specific)))
        sentences.append(f"We let {terms} differ by site, and tested and borrowed only the other terms.")
    if record.borrow == "partial":
        population = (
            "sites fall into kinds, all partitions into kinds are averaged over, a site may depart from its kind in "
            "any term"
            if any(verdict.same_kind is not None for verdict in record.verdicts)
            else "the sites' coefficients are normal around a common mean, any site or term may lie far off"
        )
        return [
            *sentences,
            f"Sites were combined by partial pooling, an addition of fedstan's: a hierarchical model in which "
            f"{population}, and the spread between sites is integrated out (prior scale {record.prior_scale:g}).",
            *kinds(fit),
        ]
    sentences.append(
        "Each source was compared with the target by a chi-squared test on "
        f"{counted(degrees_of_freedom(fit), 'degree')} of freedom."
    )
    if record.borrow != "adaptive":
        chosen = "every usable source" if record.borrow == "all" else "the sources that we named"
        return [*sentences, f"Whatever the test showed, we gave inverse-variance weights to {chosen}."]
    penalty = "a group lasso" if record.penalty == "group" else "an element-wise lasso"
    tuning = "the default penalty level"
    if record.penalty_level is not None:
        tuning = f"lambda = {', '.join(f'{value:g}' for value in np.ravel(record.penalty_level))}"
    sentences.append(
        f"Weights were chosen to minimise the variance of the estimate under {penalty} "
        f"({tuning}) that penalises a source more heavily the more it disagrees."
    )
    if sources > 1 and not fit.broadcast.settings.literal:
        sentences.append(
            "Disagreement was judged against the target and the other retained sources together."
        )
    return sentences


def _weight(fit: Borrowed) -> list[str]:
    if not (borrowed := lenders(fit)):
        return ["No source was borrowed from, so the estimates are the target's own."] * (
            len(answered(fit)) > 1
        )
    return [
        f"The estimate borrows from {counted(len(borrowed), 'source')} ({rows_used(*borrowed)}), with a total "
        f"weight of {fit.sites['weight'].sum():.1%}."
    ]


def _intervals(fit: Findings) -> list[str]:
    said = {
        TARGET_ONLY: "target-only intervals, from the target's own covariance",
        PARTIAL: "partial pooling intervals, from the posterior of the target's coefficients",
        ROBUST: "robust intervals, an addition of fedstan's that assumes nothing of the sources: they invert tests "
        "on the target's own estimate, and use the sources only to divide the error rate between the two tails",
    }.get(fit.method, "Wald intervals, which assume that any borrowed site shares the target's coefficients")
    return [f"We report {percent(fit.level)} {said}."]
