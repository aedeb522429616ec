"""Every sentence that a site's file can hold, as a warning or as its reason for declining.

A message on the screen may quote the data. A file gets one of these instead, or nothing, so a new message cannot
leak. None holds a value or a count of rows, and none names an option, so each reads the same in every language.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum


class Fixed(Enum):
    # Warnings about a column.
    MISSING_CODES = "Column {name!r} holds values that look like codes for missing; they were used as real."
    SPELLINGS = "In column {name!r}, several spellings were read as one level."
    LABELS = "The labels of column {name!r} do not match its values, or its use, one to one."
    MISSPELT_OPTION = "A reading option for column {name!r} may be misspelt."
    HIGHER_CODE = "The higher of the codes of the outcome {name!r} was taken as the event."
    EVENT_FIRST = "The lowest level of the ordered outcome {name!r} was taken as the event."
    MORE_VALUES = "Column {name!r} has more values than the target's two."
    OTHER_CODES = "The two values of column {name!r} seem to be coded differently from the target's."
    OTHER_UNITS = "Column {name!r} differs so much from the target's that its units may differ."
    FAR_VALUES = (
        "Values far from the rest hold most of the variance of {name!r}, and can decide its coefficient."
    )
    ALL_EVENTS = "The event {name!r} has one value here, and every row was taken to have an event."
    NOT_LISTED = "Rows that lack column {name!r} were counted as not in the formula's list."
    NAMED_ABSENT = "Column {name!r} lacks a value that the formula names, which may be spelt otherwise here."
    NOT_A_COLUMN = "The formula removes a name that is not a column."
    # Warnings about the rows.
    MANY_LEFT_OUT = (
        "Over a quarter of the rows were left out, which biases the fit if they differ from the rest."
    )
    UNASKED_LOSS = "Rows with a level that the target had left out as too rare were left out too."
    NO_OUTCOME_TO_WEIGHT = "Rows that lack the outcome were dropped, and not weighted for."
    UNSERVED_PATTERN = (
        "Who lacks one column depends on another that is often missing, so weighting may leave a bias."
    )
    STACKED = "The table seems to hold the same people several times over, so intervals are too narrow."
    # For a broadcast of an earlier version, whose replies have no field to say these.
    REWEIGHTED = "Complete rows were weighted by the inverse of their chance of being complete."
    IMPUTED = "Missing values were imputed, and the completed copies pooled by Rubin's rules."
    # Warnings about the fit.
    THIN_TAIL = (
        "Few rows lie beyond this quantile for so many terms, so intervals may not hold their level. "
        "Use a less extreme quantile, or fewer terms."
    )
    UNEVEN_TAIL = (
        "The outcome's spread changes with the predictors, and few rows lie beyond this quantile, so intervals "
        "after borrowing can fall short of their level."
    )
    HEAVY_TIES = "The outcome has heavy ties, so a quantile's estimates and intervals may be wrong."
    SHORT_FOLLOW_UP = (
        "Follow-up here ends before the horizon, so this site's concordance is over a shorter time."
    )
    FEW_EVENTS = (
        "There are fewer than 8 events for each term, so intervals may not hold their level. Use fewer terms."
    )
    WEAK_SIGNAL = (
        "The signal is weak, so the intervals are unreliable. Add a stronger predictor, or use fewer terms."
    )
    NEAR_SEPARATION = (
        "The predictors separate the outcome perfectly, or nearly, so the intervals are unreliable."
    )
    UNSURE_SCALE = (
        "The coefficient of {name!r} is too uncertain to set the scale, so the intervals are unreliable. "
        "Name a stronger term as the scale."
    )
    SHRUNKEN = (
        "At unit length, noise in the other terms pulls the coefficient of {name!r} towards zero, so its "
        "target-only and robust intervals may miss. Make that term the scale, or use fewer terms."
    )
    POOR_MIXING = (
        "The chains mix poorly, so the Monte Carlo error is not small beside the standard errors. "
        "Allow more draws, or use fewer terms."
    )
    AT_THE_EDGE = (
        "Draws reach the edge of the sampled region, so the coefficients are poorly identified. "
        "Merge rare levels, or use fewer terms."
    )
    REPAIRED = (
        "The paper's regression gave a score variance that is not positive definite, so it was repaired."
    )
    # Reasons for declining.
    WITHHELD = (
        "The model could not be fitted here. The reason stays at the site, since it may quote the data."
    )
    RULES = "The site's disclosure rules do not allow this model."
    TOO_FEW_ROWS = "Too few rows for {terms}."
    TOO_FEW_CLUSTERS = "Too few clusters for {terms}."
    TOO_FEW_EVENTS = "Too few events for {terms}."
    TOO_FEW_BEYOND = "Too few rows for this quantile."
    UNEVEN_WEIGHTS = "The weights are too uneven for {terms}."
    TOO_FEW_COMPLETE = "Some kinds of people are too seldom complete to be weighted for."
    NO_SMALLER_MODEL = "The site lacks optional columns without which the target could not fit the model."
    CONSTANT_OUTCOME = "The outcome is constant: every row is in one class."
    CONSTANT_TERM = "The term {name!r} is constant at this site, or within each of its strata."
    COLLINEAR_TERM = "The term {name!r} is collinear with others at this site."
    NO_SHARED_TERM = "Every shared term is constant or collinear at this site, so it can inform none."
    NO_CONTINUOUS = "The rank model needs a continuous predictor, and this site has none."
    NO_PAIRS = "No two rows can be compared."
    NO_SIGNAL = "The predictors show no signal for the outcome."
    NOT_IDENTIFIED = "The site's rows do not identify the coefficients and their standard errors."

    def about(self, name: str | None = None, *, terms: int = 0, rows: float = math.inf) -> "Shared":
        return Shared(self, name, terms, rows)


@dataclass(frozen=True)
class Shared:
    """A fixed sentence, and what decides whether it may leave."""

    kind: Fixed
    name: str | None = None  # of a column or a term
    terms: int = 0  # in the model
    rows: float = math.inf  # the most rows that it tells of, if it could tell of few

    def sentence(self, public: Collection[str], least: float) -> str | None:
        """None if it would name what the broadcast does not, or tell of under `least` rows."""
        if (self.name is not None and self.name not in public) or self.rows < least:
            return None
        return self.kind.value.format(name=self.name, terms=f"{self.terms} term{'s' * (self.terms != 1)}")


def as_shared(given: Fixed | Shared) -> Shared:
    return given if isinstance(given, Shared) else Shared(given)
