"""The two regressions for a custom objective, in docs/mathematics/site.md."""

import numpy as np


def regressions(losses, degree, points):
    """The gradient, the curvature and the rows' influences. `losses(z)` gives each row's mean loss at z."""
    plus, minus = (np.array([losses(sign * u) for u in points]) for sign in (1, -1))
    slopes = np.linalg.lstsq(points, (plus - minus) / 2)[0]
    squares = np.column_stack([np.ones(len(points)), [np.outer(u, u).ravel() / 2 for u in points]])
    curvature = np.linalg.lstsq(squares, (plus + minus).mean(axis=1) / 2)[0][1:]
    changes = np.vstack([plus, minus]) - losses(0 * points[0])
    kappa = np.sqrt(changes.var(axis=1).mean() / (points @ slopes).var(axis=1).mean())
    gradient = slopes.mean(axis=1)
    return gradient, curvature.reshape(len(gradient), -1), degree * kappa * (slopes - gradient[:, None])
