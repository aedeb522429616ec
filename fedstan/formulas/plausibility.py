"""Warnings about undeclared missing codes, and about units that differ from the target's."""

import math

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.errors import FedstanError, warn
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.moments import location_and_scale
from fedstan.notice import Notice
from fedstan.stored import Fixed
from fedstan.tables.columns import as_codes, label

_REPEATED = [int(digit * size) for digit in "789" for size in range(1, 8)]
_HIGH_CODES = frozenset([*_REPEATED, 97, 98, 997, 998, 9997, 9998, 99.9, 999.9])
_LOW_CODES = frozenset([-1, -2, -3, -4, -5, -6, -10, -121, -818, *(-code for code in _HIGH_CODES)])
_SAMPLE, _SCREENED = 4000, 1000
_ENOUGH_ROWS = 20
_FAR = 10  # spreads
_RARE_CARRIERS = 0.4
_APART = 10  # times the range of the other values
_CODE_APART, _CODE_ROWS, _MEASURED = (
    4,
    3,
    10,
)  # standard deviations; rows that share a code; values of a measurement


def _known(values: Array) -> Array:
    return values[~np.isnan(values)]


def check_values(name: str, values: Array, *, outcome: bool = False) -> None:
    """Refuse infinities, and warn of extreme values that look like codes for missing."""
    low, high = float(values.min()), float(values.max())
    if math.isnan(low):
        return check_values(name, known, outcome=outcome) if len(known := _known(values)) else None
    if math.isinf(low) or math.isinf(high):
        raise FedstanError(
            Notice(
                "Column {name!r} is infinite in {count} of its rows. Correct them, or declare them "
                "with {missing:option}.",
                name=name,
                count=np.count_nonzero(np.isinf(values)),
                missing={name: ["inf", "-inf"]},
            )
        )
    if max(-low, high) > 1e100:
        raise FedstanError(f"Column {name!r} holds values beyond 1e100. Correct them or change its units.")
    codes = []
    if low in _LOW_CODES:
        codes += [-code for code in _outlying_codes(-values, negative=True)]
    if high in _HIGH_CODES:
        codes += _outlying_codes(values, negative=False)
    if codes:
        _warn_of_codes(name, values[np.isin(values, codes)])
    else:
        check_far_values(name, values, (low, high), outcome=outcome)


def _warn_of_codes(name: str, held: Array) -> None:
    codes = np.unique(held).tolist()
    warn(
        Notice(
            "Column {name!r} holds {codes}, apart from its other values, in {count} of its rows.",
            name=name,
            codes=", ".join(map(label, codes)),
            count=len(held),
        )
        + Notice(
            " They were used as real values. If they mean missing, declare them with {missing:option}.",
            missing={name: as_codes(codes)},
        ),
        shared=Fixed.MISSING_CODES.about(name, rows=len(held)),
    )


def check_far_values(
    name: str, values: Array, ends: tuple[float, float] | None = None, *, outcome: bool = False
) -> None:
    """Warn of values that a wide gap parts from the rest, whatever they are. `ends` are the lowest and highest.

    A quantile or a rank can bear an `outcome` with a heavy tail, so there they must be whole numbers, as codes are.
    """
    if len(values) < _ENOUGH_ROWS:
        return
    # Sorting a sample is enough to pass most columns: it has every gap that the whole has.
    sample = np.sort(np.append(values[:: 1 + len(values) // _SCREENED], ends or (values.min(), values.max())))
    for sign in (1, -1):
        ordered = sign * sample[::sign]
        if not len(_far_above(ordered, 1)):
            continue
        repeated = np.count_nonzero(values == sign * ordered[-1]) >= _CODE_ROWS
        if not (repeated or len(_far_above(ordered, _CODE_ROWS))):
            continue
        far = sign * _far_above(np.sort(sign * values.astype(float)), _CODE_ROWS)
        if len(far) >= _CODE_ROWS and not np.ptp(far):
            _warn_of_codes(name, far)
        elif len(far) and not (outcome and (far % 1).all()):
            shown = np.unique(far)[::-sign][:5].tolist()
            warn(
                Notice(
                    "Column {name!r} holds values such as {shown}, far from the rest, in {count} of its rows.",
                    name=name,
                    shown=", ".join(map(label, shown)),
                    count=len(far),
                )
                + Notice(
                    " They were used as real values, and can decide the fit. Correct them, or declare codes with "
                    "{missing:option}. If the numbers name categories, the model should use {C:call}({name}).",
                    missing={name: as_codes(shown)},
                    name=name,
                ),
                shared=Fixed.FAR_VALUES.about(name, rows=len(far)),
            )


def _far_above(ordered: Array, least: int) -> Array:
    """The values above a gap that dwarfs the range of the rest; or a highest one that `least` rows share, as they
    would a code, if it stands clear of a measurement."""
    gaps, ranges = np.diff(ordered), ordered[:-1] - ordered[0]
    wide = np.flatnonzero((gaps > _APART * ranges) & (ranges > 0))
    if len(wide := wide[wide >= len(ordered) // 2]):
        return ordered[wide[0] + 1 :]
    rest = ordered[: np.searchsorted(ordered, ordered[-1])]
    coded = least <= len(ordered) - len(rest) < len(ordered) / 4 and np.count_nonzero(gaps) > _MEASURED
    return (
        ordered[len(rest) :] if coded and ordered[-1] - rest[-1] > _CODE_APART * rest.std() else ordered[:0]
    )


def _outlying_codes(values: Array, *, negative: bool) -> list[float]:
    """Peel known codes off the top of `values` until a gap parts them from the rest."""
    codes: list[float] = []
    found: list[float] = []
    bottom, top = float(values.min()), float(values.max())
    while (-top in _LOW_CODES if negative else top in _HIGH_CODES) and top > bottom:
        codes.append(top)
        before, values = len(values), values[values < top]
        code, top = top, float(values.max())
        gap, spread = code - top, top - bottom
        if negative and top <= 0:
            # Whole numbers that run through zero, such as -1, 0, 1, are an ordinary scale.
            # So is a lone value a little way below a scale that reaches zero.
            lone = top == 0 and before - len(values) == 1 and gap <= spread
            apart = (
                spread > 0 and not lone and (gap > 2 or (top < 0 and spread > 2) or bool((values % 1).any()))
            )
        else:
            apart = spread > 0 and gap >= 5 and gap > spread * (2 if code < 10 else 1)
        if apart:
            found = list(codes)
    return found


def _checked_as_two_valued(column: ColumnCoding, values: Array) -> bool:
    """Warn if a column that is two-valued at the target has other codes here. False if that cannot be told."""
    if not column.two_valued or column.location is None or column.scale is None:
        return False
    name, counts = column.name, few_values(values)
    if len(counts) == 1:
        return False
    if len(counts) != 2:
        # A small target often has no one with two copies of a rare allele.
        if 0 < column.location < _RARE_CARRIERS and np.isin(values, (0, 1, 2)).all():
            return True
        warn(
            Notice(
                "Column {name!r} has two values at the target, but more here, from {low} to {high}.",
                name=name,
                low=label(values.min()),
                high=label(values.max()),
            )
            + Notice(
                " Unless that is meant, declare codes with {missing:option} or match them with {levels:option}."
            ),
            shared=Fixed.MORE_VALUES.about(
                name, rows=int(np.sort(np.unique(values, return_counts=True)[1])[:-2].sum())
            ),
        )
    elif not min(counts) <= column.location <= max(counts) or max(counts) - min(counts) > 50 * column.scale:
        warn(
            Notice(
                "Column {name!r} is coded {codes} here, but the target's two values average about {mean:g}.",
                name=name,
                codes=" and ".join(map(label, counts)),
                mean=column.location,
            )
            + Notice(" Ask for its codes, and match them with {levels:option}."),
            shared=Fixed.OTHER_CODES.about(name),
        )
    return True


def check_new_rows(column: ColumnCoding, values: Array) -> None:
    """Warn when rows to predict for are unlike the target's. They may be few, or a grid, so spread says nothing."""
    values = _known(values) if column.may_be_missing else values
    if (
        column.location is None
        or column.scale is None
        or not len(values)
        or _checked_as_two_valued(column, values)
    ):
        return
    middle = float(np.median(values))
    if not column.two_valued and abs(middle - column.location) > _FAR * column.scale:
        warn(
            Notice(
                "Column {name!r} is about {middle:.3g} in these rows, far from the target's mean of {mean:g} and "
                "spread of {spread:g}, so the predictions extrapolate.",
                name=column.name,
                middle=middle,
                mean=column.location,
                spread=column.scale,
            )
            + Notice(" Check its units.")
        )


def check_units(column: ColumnCoding, values: Array, *, outcome: bool) -> None:
    """Warn when a source's column is too unlike the target's to be the same measurement."""
    values = _known(values) if column.may_be_missing else values
    if column.location is None or column.scale is None or not len(values):
        return
    if _checked_as_two_valued(column, values) or len(values) < _ENOUGH_ROWS:
        return
    name, counts = column.name, few_values(values)
    location, scale = location_and_scale(values[:: (len(values) // _SAMPLE) | 1])
    if scale == 0:
        return
    shift, ratio = abs(location - column.location), scale / column.scale
    fold = max(ratio, 1 / ratio)
    # A change of units multiplies location and spread alike; a different population seldom does.
    in_step = column.location != 0 and 0.6 < location / column.location / ratio < 1 / 0.6
    if (
        (in_step and fold > 1.7 and shift > 2.5 * min(scale, column.scale))
        or (fold > 8 and not counts and not column.two_valued)
        or shift > (20 if outcome else 5) * max(scale, column.scale, 0.5 if counts else 0)
    ):
        warn(
            Notice(
                "Column {name!r} may be in other units than the target's: its mean and spread are about "
                "{location:.3g} and {scale:.2g} here, and {mean:g} and {spread:g} there.",
                name=name,
                location=location,
                scale=scale,
                mean=column.location,
                spread=column.scale,
            )
            + Notice(" Check the units, and convert the column if they differ."),
            shared=Fixed.OTHER_UNITS.about(name),
        )
