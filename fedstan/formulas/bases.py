"""Centring, polynomials and splines as R defines them: fitted at the target, applied everywhere."""

import itertools
import math

import numpy as np

from fedstan.common.arrays import Array
from fedstan.common.noise import Noise
from fedstan.errors import FedstanError
from fedstan.formulas.coding import Constant, Polynomial, Scaling, Spline
from fedstan.formulas.expression import Node, knotless_width, width
from fedstan.formulas.moments import blurred_moments, smooth_quantile

_HIDDEN_ROWS = 3  # A default boundary knot has at least this many rows beyond it.


def fit_constant(node: Node, x: Array, least: int, noise: Noise) -> Constant:
    """None of its numbers is a value of, or an exact sum over, the rows; unless `least` is 1."""
    # Sums over sorted values do not depend on the order of the rows.
    x = np.sort(x)
    if x[0] == x[-1]:
        raise FedstanError(f"{node.args[0].text!r} is constant. Remove {node.text} from the formula.")
    if node.op == "poly":
        return _fit_polynomial(node, x, least, noise)
    if node.op in ("bs", "ns"):
        return _fit_spline(node, x, least, noise)
    mean = float(x.mean())
    furthest = max(x[-1] - mean, mean - x[0])
    center, scale = blurred_moments(mean, float(x.std(ddof=1)), furthest, len(x), noise, "a scaling")
    return Scaling(name=node.text, center=float(center), scale=scale if node.op == "scale" else 1.0)


def _fit_polynomial(node: Node, x: Array, least: int, noise: Noise) -> Polynomial:
    if np.count_nonzero(np.diff(x)) < width(node):
        raise FedstanError(f"{node.text} needs more distinct values than its degree. Lower the degree.")
    if least > 1:  # high powers would tell the extremes
        pulled_in = np.clip(x, smooth_quantile(x, 0, least, noise), smooth_quantile(x, 1, least, noise))
        x = pulled_in if np.count_nonzero(np.diff(pulled_in)) >= width(node) else x
    moves = iter(noise("a polynomial", 2 * width(node) + 1) * 3 / len(x))
    centers, norms = [], [math.sqrt(len(x)) * (1 + next(moves))]
    previous, current = np.zeros_like(x), np.full_like(x, 1 / norms[0])
    for _ in range(width(node)):
        centers.append(float(np.sum(x * current**2) / np.sum(current**2) + next(moves) * x.std()))
        following = (x - centers[-1]) * current - norms[-1] * previous
        norms.append(math.sqrt(np.sum(following**2)) * (1 + next(moves)))
        previous, current = current, following / norms[-1]
    return Polynomial(name=node.text, centers=tuple(centers), norms=tuple(map(float, norms)))


def _fit_spline(node: Node, x: Array, least: int, noise: Noise) -> Spline:
    knots, boundary = node.option("knots"), node.option("boundary")
    if boundary is None:
        boundary = _default_boundary(node, x, least, noise)
    if knots is None:
        inside = x[(x >= boundary[0]) & (x <= boundary[1])]
        shares = np.linspace(0, 1, width(node) - knotless_width(node) + 2)[1:-1]
        knots = tuple(
            smooth_quantile(inside, share, least, noise) if len(inside) else x[0] for share in shares
        )
        if any(not x[0] < knot < x[-1] for knot in knots):
            raise _few_values(node)
    if any(low >= high for low, high in itertools.pairwise((boundary[0], *knots, boundary[1]))):
        if node.option("knots") is None:
            raise _few_values(node)
        raise FedstanError(
            f"The knots of {node.text} must lie strictly between its boundary knots, {boundary[0]:g} and "
            f"{boundary[1]:g}. State wider ones with boundary=[low, high]."
        )
    return Spline(name=node.text, knots=knots, boundary=boundary)


def _default_boundary(node: Node, x: Array, least: int, noise: Noise) -> tuple[float, float]:
    """The 5th and 95th percentiles, rounded inward. R's default, the range, would disclose two people."""
    inner = x[_HIDDEN_ROWS:-_HIDDEN_ROWS]
    inner = inner[(inner > x[0]) & (inner < x[-1])]
    if len(inner) < 2:
        raise _few_values(node)
    ends = [smooth_quantile(x, share, least, noise) for share in (0.05, 0.95)]
    low, high = np.clip(ends, inner[0], inner[-1]).tolist()
    if not 1e-150 < high - low < 1e150:
        raise _few_values(node)
    digits = 2 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    return round(math.ceil(low / step - 1e-9) * step, digits), round(
        math.floor(high / step + 1e-9) * step, digits
    )


def _few_values(node: Node) -> FedstanError:
    return FedstanError(
        f"{node.args[0].text!r} has too few distinct values to place the knots of {node.text}. Lower df, or "
        "state knots=[...] and boundary=[low, high]."
    )


def polynomial_basis(x: Array, polynomial: Polynomial) -> list[Array]:
    norms = polynomial.norms
    columns = [np.zeros_like(x), np.full_like(x, 1 / norms[0])]
    for k, center in enumerate(polynomial.centers):
        columns.append(((x - center) * columns[-1] - norms[k] * columns[-2]) / norms[k + 1])
    return columns[2:]


def spline_basis(x: Array, node: Node, spline: Spline) -> list[Array]:
    from scipy.interpolate import BSpline

    degree = node.option("degree", 3)
    low, high = spline.boundary
    knots = np.array([low] * (degree + 1) + list(spline.knots) + [high] * (degree + 1))
    weights = np.eye(len(knots) - degree - 1)[:, 1:]
    if node.op == "bs":
        return list(BSpline(knots, weights, degree)(x).T)
    # A natural spline is the part of that basis with no curvature at the boundary, and linear beyond.
    curvature = BSpline(knots, weights, degree)([low, high], nu=2)
    natural = BSpline(knots, weights @ _null_space(curvature.T), degree)
    inside = np.clip(x, low, high)
    basis = natural(inside)
    beyond = np.flatnonzero(x != inside)
    basis[beyond] += natural(inside[beyond], nu=1) * (x - inside)[beyond, None]
    return list(basis.T)


def _null_space(constraints: Array) -> Array:
    """The last columns of Q in a Householder QR, with the signs that R's qr() gives."""
    q = np.eye(len(constraints))
    for k in range(2):
        v = (q.T @ constraints)[:, k].copy()
        v[:k] = 0
        v /= np.linalg.norm(v) * (-1 if v[k] < 0 else 1)
        v[k] += 1
        q -= np.outer(q @ v, v) / v[k]
    return q[:, 2:]
