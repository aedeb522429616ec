"""How well a fit does: from the files, at each source, and on new rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.exchange.messages import Broadcast, Reply
from fedstan.formulas import Design, code_source
from fedstan.models.declaration import Model
from fedstan.models.model import Assessment, Measure
from fedstan.notice import Notice
from fedstan.results.tables import student, wald_table
from fedstan.tables.table import Data

Rows = dict[str, tuple[float, float]]  # each estimate and its standard error, by the row's name


def _table(
    rows: Rows, measure: Measure, freedom: Array | float, level: float, *, logits: bool
) -> pd.DataFrame:
    """A concordance is tested against a half, a difference against zero, and a share below the fit against tau."""
    index, (estimate, error) = pd.Index(list(rows)), np.reshape(list(rows.values()), (-1, 2)).T
    below, change = index.str.endswith("_below"), index == "difference"
    share = below | (measure.concordance & ~change)
    null = np.select([change, below, share], [0.0, measure.tau or 0.0, 0.5], np.nan)
    table = student(wald_table(estimate, error**2, index, level, null), freedom, level)
    for end in ("conf_low", "conf_high"):
        values = table[end].to_numpy(copy=True)
        # On the logit scale an interval is longer towards a half, as the sampling distribution is.
        bent = share & (estimate > 0) & (estimate < 1) & logits
        middle = estimate[bent]
        values[bent] = expit(logit(middle) + (values[bent] - middle) / (middle * (1 - middle)))
        table[end] = np.where(share, np.clip(values, 0, 1), values)
    return table.rename_axis("fit")


def from_files(broadcast: Broadcast, borrowed: tuple[Array, Array] | None, level: float) -> pd.DataFrame:
    """`borrowed` is the combined estimate, and the sum of the sources' weights in it. See docs/method.md."""
    own, quadratic = broadcast.summary.performance, broadcast.summary.quadratic()
    if own is None and broadcast.summary.rules is not None:
        raise FedstanError(
            "A few far outcomes at the target decide its mean loss, so its file holds no performance. Check those "
            "values, or give new rows to measure it on."
        )
    if own is None or own.optimism is None:
        raise FedstanError(
            f"This fit was made by fedstan {broadcast.software}, whose files hold no performance. Fit the target "
            "again, or give new rows to measure it on."
        )
    curvature, covariance = np.array(own.curvature), quadratic.covariance
    leaning = curvature @ covariance * (share := own.optimism_share or 1.0)
    value, error = (
        own.value + own.optimism,
        float(np.sqrt(own.std_error**2 + 2 * np.trace(leaning @ leaning))),
    )
    rows, shares = {"target": (value, error)}, {} if own.below is None else {"target_below": own.below}
    if borrowed is not None:
        z, weights = borrowed
        # Borrowing loses a little on the target's own rows, and sheds the share of the optimism that it replaces.
        shed, slope = share * curvature @ weights @ covariance[-weights.shape[1] :], curvature @ z
        change = float(z @ slope / 2 - np.trace(shed))
        rows["combined"] = value + change, error
        rows["difference"] = change, float(np.sqrt(slope @ covariance @ slope + np.trace(shed @ shed)))
        if own.below is not None:
            shares["combined_below"] = float(np.clip(own.below[0] + z @ own.below_rate, 0, 1)), own.below[1]
    measure = broadcast.model.measure(broadcast.coding)
    if measure.concordance:  # the quadratic may overshoot for an estimate that is far from the target's
        rows |= {name: (min(max(rows[name][0], 0.0), 1.0), error) for name in rows.keys() - {"difference"}}
    return _table(rows | shares, measure, quadratic.freedom, level, logits=True)


def at_sources(broadcast: Broadcast, replies: Sequence[Reply], level: float) -> pd.DataFrame:
    answers = {
        one.site: (one.summary, found)
        for one in replies
        if one.summary and (found := one.summary.performance)
    }
    measure = broadcast.model.measure(broadcast.coding)
    rows = {f"source {at}": (found.value, found.std_error) for at, (_, found) in enumerate(answers.values())}
    freedom = np.array([summary.quadratic().freedom for summary, _ in answers.values()])
    table = _table(rows or {"none": (0.0, 0.0)}, measure, freedom, level, logits=True)[: len(rows)]
    if measure.tau is not None:
        table["below"] = [np.nan if found.below is None else found.below[0] for _, found in answers.values()]
    return table.set_axis(pd.Index(list(answers), name="site", dtype=str))


def new_rows(broadcast: Broadcast, data: Data) -> Design:
    design = code_source(broadcast.coding, data)
    if design.sample.freedom < 2 or len(design.y) < 3:
        raise FedstanError(
            "There are too few rows or clusters here to measure performance with a standard error."
        )
    return design


def on_rows(
    broadcast: Broadcast, fits: Mapping[str, Array], data: Data, model: Model | None, level: float
) -> pd.DataFrame:
    """`fits` holds the target's coefficients, and the combined ones if there are any."""
    design, family = new_rows(broadcast, data), broadcast.model
    found = dict(zip(fits, family.assess(design, np.array(list(fits.values())), model), strict=True))
    if "combined" in found:
        before, after = found.values()
        found["difference"] = Assessment(after.value - before.value, after.parts - before.parts, after.sample)
    for name, coefficients in fits.items():
        if (below := family.below(design, coefficients)) is not None:
            found[f"{name}_below"] = Assessment.of_mean(below.astype(float), design.sample)
    rows = {name: (one.value, one.std_error) for name, one in found.items()}
    return _table(rows, family.measure(broadcast.coding), design.sample.freedom, level, logits=False)


def roc_curves(broadcast: Broadcast, fits: Mapping[str, Array], data: Data | None) -> pd.DataFrame:
    """For each `fit`, the `specificity` and `sensitivity` at each distinct score, from the highest down."""
    if data is None:
        raise FedstanError(
            Notice("A fit keeps no rows, so an ROC curve needs some. Give new ones {with data=:call}.")
        )
    design = new_rows(broadcast, data)
    if (
        not broadcast.model.measure(broadcast.coding).concordance
        or design.event is not None
        or len(np.unique(design.y)) != 2
    ):
        raise FedstanError("An ROC curve needs a rank model, and rows whose outcome has two values.")
    if design.strata is not None:
        raise FedstanError(
            "An ROC curve compares all rows with each other, and this model only those of one stratum."
        )
    case, curves = design.y == design.y.max(), {}
    for name, coefficients in fits.items():
        place = np.unique(-np.einsum("ij,j->i", design.x, coefficients), return_inverse=True)[1]
        hits, alarms = (
            np.cumsum(np.bincount(place + 1, design.sample.weighted(side))) for side in (case, ~case)
        )
        curves[name] = pd.DataFrame({"specificity": 1 - alarms / alarms[-1], "sensitivity": hits / hits[-1]})
    return pd.concat(curves, names=["fit", None]).droplevel(1).reset_index()
