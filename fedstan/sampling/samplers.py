"""The two samplers, behind one call."""

from dataclasses import dataclass

import numpy as np

from fedstan.arrays import Array
from fedstan.models.compiled import in_threads
from fedstan.models.metropolis_kernel import FREEDOM, Walk
from fedstan.models.objective import Density
from fedstan.sampling.cmdstan import run_chains


@dataclass(frozen=True)
class Round:
    """One run of all chains on a density that is about standard normal."""

    starts: Array  # (chains, d)
    draws: int
    radius: float
    caution: int = 0  # each step up shortens Stan's stride and lengthens its trajectory


def stan(density: Density, plan: Round, rng: np.random.Generator) -> tuple[Array, float]:
    """NUTS with a fixed step: adaptation collapses on a step function, and whitening leaves nothing to learn."""
    program, data = density.stan()
    draws, log_density, acceptance = run_chains(
        program,
        {**data, "radius": plan.radius},
        inits=plan.starts,
        draws=plan.draws,
        warmup=max(20, plan.draws // 10),
        step_size=min(0.9, 1.35 * plan.starts.shape[1] ** -0.25) / 2**plan.caution,
        max_depth=2 + plan.caution,
        seed=int(rng.integers(2**31 - 1)),
    )
    density.audit(draws, log_density)
    return draws, float(acceptance.mean())


def metropolis(density: Density, plan: Round, rng: np.random.Generator) -> tuple[Array, float]:
    """Adaptive Metropolis. A draw costs a third of one of Stan's, so every third step is kept."""
    chains, d = plan.starts.shape
    warmup, thin = 150, 3
    steps = warmup + thin * plan.draws
    walks = [
        Walk(
            np.array(start),
            rng.standard_normal((steps, d)),
            rng.chisquare(d + FREEDOM, steps),
            rng.random(steps),
            warmup,
            float(plan.radius),
        )
        for start in plan.starts
    ]
    parts = in_threads(
        lambda a, b: list(map(density.metropolis, walks[a:b])), chains, chains * steps * density.cost
    )
    results = [result for part in parts for result in part]
    return np.array([draws[thin - 1 :: thin] for draws, _ in results]), float(
        np.mean([r for _, r in results])
    )


SAMPLERS = {"stan": stan, "metropolis": metropolis}
