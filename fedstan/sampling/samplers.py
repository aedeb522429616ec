"""The two samplers, behind one call."""

from dataclasses import dataclass

import numpy as np

from fedstan.common.arrays import Array
from fedstan.models.metropolis_kernel import FREEDOM, Walk
from fedstan.models.objective import Density
from fedstan.runtime.threads import in_threads


@dataclass(frozen=True)
class Round:
    """One run of all chains on a density that is about standard normal."""

    starts: Array  # (chains, d)
    draws: int
    radius: float
    pull: Array  # the precision of a normal prior around zero; only for a density that needs one
    # Each step up shortens Stan's stride and lengthens its trajectory. At -1 a guided program takes one step of
    # length 1, which is a fresh normal proposal: the cheapest, but only for a density very close to normal.
    caution: int = 0


def stan(density: Density, plan: Round, rng: np.random.Generator) -> tuple[Array, float]:
    """NUTS with a fixed step: adaptation collapses on a step function, and whitening leaves nothing to learn."""
    from fedstan.toolchain.chains import run_chains  # here, so that a source never imports the toolchain
    from fedstan.toolchain.programs import program_source

    program = density.stan()
    if density.guided:
        depth, step = 2 + plan.caution, min(1.0, 0.9 / 2**plan.caution)
    else:
        depth = 2 + max(plan.caution, 0)
        step = min(0.9, 1.35 * plan.starts.shape[1] ** -0.25) / 2 ** (depth - 2)
    # With this spring, leapfrog steps of that length conserve a standard normal's energy exactly.
    stiffness = 2 / (1 + np.sqrt(1 - step**2))
    draws, log_density, acceptance = run_chains(
        program_source(program.name, program.function),
        {**program.data, "radius": plan.radius, "stiffness": stiffness, "pull": plan.pull},
        inits=plan.starts,
        draws=plan.draws,
        warmup=max(10, plan.draws // 20),
        step_size=step,
        max_depth=depth,
        seed=int(rng.integers(2**31 - 1)),
        digits=17 if density.guided else 9,  # printing is slow, and only an audit needs the very point
    )
    density.audit(draws, log_density + np.sum(draws @ plan.pull * draws, axis=-1) / 2)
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
            plan.pull,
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
