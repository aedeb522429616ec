"""One adaptive Metropolis chain. Each built-in objective compiles it around its own energy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fedstan.common.arrays import Array

# Proposals leave a Student t with these degrees of freedom invariant. In whitened coordinates that is close
# to the quasi-posterior, so steps can be long, and its tails are heavier, so no chain sticks out there.
FREEDOM = 12.0
_ACCEPTANCE_GOAL = 0.35


class Walk(NamedTuple):
    """A chain's start and all of its randomness."""

    start: Array
    normals: Array  # (steps, d)
    chi_squares: Array  # (steps,), on d + FREEDOM degrees of freedom
    uniforms: Array
    warmup: int  # the stride adapts during these first steps only
    radius: float
    pull: Array  # the precision of a normal prior around zero


def walk(energy: Callable[[Array, Any], float], data: Any, plan: Walk) -> tuple[Array, float]:
    """Sample exp(-energy(z, data)) times the prior, inside the ball. Returns the draws and the acceptance rate."""
    steps, d = plan.normals.shape
    draws = np.empty((steps - plan.warmup, d))
    z = plan.start.copy()
    proposal = np.empty(d)
    norm = np.sum(z * z)
    level = (
        energy(z, data)
        + 0.5 * np.sum(plan.pull * np.outer(z, z))
        - 0.5 * (d + FREEDOM) * math.log(FREEDOM + norm)
    )
    pulled = d if plan.pull.any() else 0
    stride = 0.7
    accepted = 0
    for step in range(steps):
        spread = stride * math.sqrt((FREEDOM + norm) / plan.chi_squares[step])
        keep = math.sqrt(1.0 - stride * stride)
        new_norm = prior = 0.0
        for j in range(d):
            proposal[j] = keep * z[j] + spread * plan.normals[step, j]
            new_norm += proposal[j] * proposal[j]
        for j in range(pulled):
            for k in range(d):
                prior += 0.5 * plan.pull[j, k] * proposal[j] * proposal[k]
        chance = 0.0
        if new_norm <= plan.radius * plan.radius:
            new_level = energy(proposal, data) + prior - 0.5 * (d + FREEDOM) * math.log(FREEDOM + new_norm)
            chance = math.exp(min(0.0, level - new_level))
            if plan.uniforms[step] < chance:
                z, proposal = proposal, z
                norm, level = new_norm, new_level
                accepted += step >= plan.warmup
        if step < plan.warmup:
            stride = min(1.0, stride * math.exp((chance - _ACCEPTANCE_GOAL) / math.sqrt(step + 4.0)))
        else:
            for j in range(d):
                draws[step - plan.warmup, j] = z[j]
    return draws, accepted / len(draws)
