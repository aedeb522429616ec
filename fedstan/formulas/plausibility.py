"""Warnings about undeclared missing codes, and about units that differ from the target's."""

import math

import numpy as np

from fedstan.common.arrays import Array, few_values
from fedstan.errors import FedstanError, warn
from fedstan.formulas.coding import ColumnCoding
from fedstan.formulas.moments import location_and_scale
from fedstan.stored import Fixed
from fedstan.tables.columns import label

_REPEATED = [int(digit * size) for digit in "789" for size in range(1, 8)]
_HIGH_CODES = frozenset([*_REPEATED, 97, 98, 997, 998, 9997, 9998, 99.9, 999.9])
_LOW_CODES = frozenset([-1, -2, -3, -4, -5, -6, -10, -121, -818, *(-code for code in _HIGH_CODES)])
_SAMPLE = 4000
_ENOUGH_ROWS = 20
_FAR = 10  # spreads
_RARE_CARRIERS = 0.4


def check_values(name: str, values: Array) -> None:
    """Refuse infinities, and warn of extreme values that look like codes for missing."""
    low, high = float(values.min()), float(values.max())
    if math.isinf(low) or math.isinf(high):
        raise FedstanError(
            f"Column {name!r} is infinite in {np.count_nonzero(np.isinf(values))} of its rows. Correct them, "
            f"or declare them with missing={{{name!r}: ['inf', '-inf']}}."
        )
    if max(-low, high) > 1e100:
        raise FedstanError(f"Column {name!r} holds values beyond 1e100. Correct them or change its units.")
    codes = []
    if low in _LOW_CODES:
        codes += [-code for code in _outlying_codes(-values, negative=True)]
    if high in _HIGH_CODES:
        codes += _outlying_codes(values, negative=False)
    if codes:
        shown = ", ".join(map(label, sorted(codes)))
        warn(
            f"Column {name!r} holds {shown}, apart from its other values, in "
            f"{np.count_nonzero(np.isin(values, codes))} of its rows. They were used as real values. If "
            f"they mean missing, declare them with missing={{{name!r}: [{shown}]}}.",
            shared=Fixed.MISSING_CODES.about(name, rows=int(np.count_nonzero(np.isin(values, codes)))),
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
            f"Column {name!r} has two values at the target, but more here, from {label(values.min())} to "
            f"{label(values.max())}. Unless that is meant, declare codes with missing= or match them with levels=.",
            shared=Fixed.MORE_VALUES.about(name),
        )
    elif not min(counts) <= column.location <= max(counts) or max(counts) - min(counts) > 50 * column.scale:
        warn(
            f"Column {name!r} is coded {' and '.join(map(label, counts))} here, but the target's two "
            f"values average about {column.location:g}. Ask for its codes, and match them with levels=.",
            shared=Fixed.OTHER_CODES.about(name),
        )
    return True


def check_new_rows(column: ColumnCoding, values: Array) -> None:
    """Warn when rows to predict for are unlike the target's. They may be few, or a grid, so spread says nothing."""
    if column.location is None or column.scale is None or _checked_as_two_valued(column, values):
        return
    middle = float(np.median(values))
    if not column.two_valued and abs(middle - column.location) > _FAR * column.scale:
        warn(
            f"Column {column.name!r} is about {middle:.3g} in these rows, far from the target's mean of "
            f"{column.location:g} and spread of {column.scale:g}, so the predictions extrapolate. Check its units."
        )


def check_units(column: ColumnCoding, values: Array, *, outcome: bool) -> None:
    """Warn when a source's column is too unlike the target's to be the same measurement."""
    if column.location is None or column.scale is None:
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
            f"Column {name!r} may be in other units than the target's: its mean and spread are about "
            f"{location:.3g} and {scale:.2g} here, and {column.location:g} and {column.scale:g} there. "
            "Check the units, and convert the column if they differ.",
            shared=Fixed.OTHER_UNITS.about(name),
        )
