"""The pilot: coordinates in which the quasi-posterior is about standard normal, and its temperature."""

from collections.abc import Sequence

import numpy as np

from fedstan.approximation.locate import locate
from fedstan.approximation.quadratic import Points, upper_root
from fedstan.arrays import Array
from fedstan.errors import FedstanError, UnsuitableDataError
from fedstan.models.objective import Chart, Objective


def in_directions(directions: Array, coefficients: Array, steps: Array) -> Array:
    """Steps in the coefficients, as coordinates along `directions`. Where the objective ignores the
    coefficients' length, a step along the coefficients themselves is no step at all."""
    p, d = directions.shape
    frame = np.column_stack([directions, coefficients])[:, :p]
    units = np.abs(frame).max(axis=1, keepdims=True)
    return np.linalg.solve(frame / units, steps / units)[:d]


def calibrate(
    objective: Objective, specific: Sequence[int], dispersion: float, rng: np.random.Generator
) -> tuple[Chart, float]:
    """A whitened chart at a pilot estimate, and the temperature that gives the wanted dispersion.

    The first coordinates of the chart move the `specific` terms alone.
    """
    centre, root = objective.start()
    chart = _chart(objective, centre, np.sqrt(dispersion) * root, specific)
    d = chart.dimension
    start = np.eye(d) / max(1.0, objective.breadth(chart))
    found = locate(objective, chart, Points.draw(d, rng), dispersion=dispersion, z=np.zeros(d), root=start)
    if not found.temperature > 0:
        raise UnsuitableDataError(
            "The objective is flat around its best value, so the coefficients are not identified. "
            "Look for a predictor that gives the outcome exactly, and remove it."
        )
    located = chart.moved(found.z, found.root)
    return _chart(objective, located.centre, located.basis, specific), found.temperature


def _chart(objective: Objective, centre: Array, root: Array, specific: Sequence[int]) -> Chart:
    directions = objective.directions(centre, specific)
    steps = in_directions(directions, centre, root)
    # A QR factorisation gives the triangular root without squaring the condition number.
    factor = np.linalg.qr(steps[::-1].T, mode="r")
    factor *= np.sign(np.diag(factor))[:, None]
    return Chart(centre, directions @ factor.T[::-1, ::-1])


def literal_version(objective: Objective, chart: Chart) -> Chart:
    """The same region in the paper's coordinates, whitened only so that the sampler can move."""
    literal = objective.literal_chart(chart.centre)
    if not literal.hemisphere:
        return chart
    if chart.centre[0] <= 0:
        raise FedstanError(
            "The paper's coordinates assume that the first term's coefficient is positive, and it is not. "
            "Put a term that rises with the outcome first, or use the default settings."
        )
    steps = chart.basis / np.linalg.norm(chart.centre)
    steps = (steps - np.outer(literal.centre, literal.centre @ steps))[1:]
    return literal.moved(np.zeros(len(steps)), upper_root(steps @ steps.T))
