"""Whether a broadcast is safe to answer."""

import numpy as np

from fedstan.approximation import Points, products
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.exchange.messages import Broadcast
from fedstan.exchange.sites import folded_name
from fedstan.exchange.soundness import has_cholesky
from fedstan.inference.perturbation import Perturbation
from fedstan.inference.settings import MOST_EVALUATIONS, MOST_POINTS

# A normal draw strays this many standard deviations about once in 1e15, so an honest design always passes.
_STRAY = 8.0


def check_answerable(broadcast: Broadcast, site: str) -> None:
    """Refuse a broadcast that no honest target would send, or that asks too much of this machine."""
    if folded_name(site) == folded_name(broadcast.site):
        raise FedstanError(f"{site!r} is the target of this broadcast. A source needs a name of its own.")
    settings, offsets = broadcast.settings, np.array(broadcast.offsets)
    points = len(offsets) * (1 if settings.literal else 2)
    drawn = Perturbation.of(settings, 1, 0)
    if points > MOST_POINTS or (drawn is not None and points * drawn.count > MOST_EVALUATIONS):
        raise FedstanError(
            f"The broadcast asks for more work than a source accepts: at most {MOST_POINTS:,} points, and "
            f"{MOST_EVALUATIONS:,} points times perturbations. Ask the target for one with fewer."
        )
    with np.errstate(all="ignore"):
        fault = _points_fault(
            offsets, settings.literal, regressed=not broadcast.model.linear
        ) or _basis_fault(broadcast)
    if fault:
        raise FedstanError(
            f"The broadcast is not an honest design: {fault}. An answer could disclose more than a summary "
            "should. Ask the target for a new broadcast."
        )


def _independent(columns: Array, least: float) -> bool:
    """Whether no combination of the columns, each at unit length, has a squared length under `least`."""
    gram = columns.T @ columns
    return has_cholesky(gram - least * np.diag(gram.diagonal()))


def _points_fault(offsets: Array, literal: bool, *, regressed: bool) -> str | None:
    """A built-in model's source only checks its quadratic at a few points. Others are fitted to them."""
    m, d = offsets.shape
    least = Points.least_pairs(d) if literal or regressed else min(Points.least_pairs(d), Points.FEWEST)
    if m < least:
        return f"it has {m} points, too few for {d} coordinates, which need {least}"
    degenerate = "its points are too degenerate to determine a quadratic"
    if len(set(map(bytes, offsets))) < m / 2:
        return degenerate
    if literal:
        # Draws in the coefficients' own units have any scale and correlation, so those are taken out.
        scaled = offsets / np.abs(offsets).max(axis=0)
        if not np.isfinite(scaled).all() or not _independent(scaled, 1e-15):
            return degenerate
        white = np.linalg.qr(scaled)[0]
        return None if _independent(np.column_stack([white, products(white)]), 1e-13) else degenerate
    if np.abs(offsets).max() > _STRAY:
        return "its points are not standard normal"
    lengths = np.sqrt(np.abs(np.linalg.eigvalsh(offsets.T @ offsets)))
    spread = np.sqrt(2 / (9 * m * d))  # the cube root of a mean of squares is close to normal
    typical = abs(np.mean(offsets**2) ** (1 / 3) - 1 + spread**2) < _STRAY * spread
    if not typical or np.abs(lengths - np.sqrt(m)).max() > np.sqrt(d) + _STRAY:
        return "its points are not standard normal"
    if not regressed and m < 3 * Points.least_pairs(d):
        return None
    # A source finds its way with the first points alone, so they must do by themselves.
    first = offsets[: max(40, 3 * least // 2)]
    even = np.column_stack([np.ones(len(first)), products(first)])
    return None if _independent(first, 1e-9) and _independent(even, 1e-9) else degenerate


def _basis_fault(broadcast: Broadcast) -> str | None:
    centre, frame = np.array(broadcast.centre), np.array(broadcast.basis)
    if (np.abs(frame).max(axis=1) <= 1e-13 * np.abs(centre)).all():
        return "its basis is too small to move the coefficients"
    if broadcast.hemisphere:
        frame = frame[1:]
    elif frame.shape[1] < len(frame):  # only the direction matters, so a step along the centre is no step
        frame = np.column_stack([frame, centre])
    frame = frame / np.abs(frame).max(axis=1, keepdims=True)
    if not np.isfinite(frame).all() or np.linalg.svd(frame, compute_uv=False)[-1] < 1e-13:
        return "its basis is degenerate"
    return None
