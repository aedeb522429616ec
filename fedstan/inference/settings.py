"""The algorithm's options."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fedstan.common.validation import at_least_zero, choice, number, true_or_false, whole
from fedstan.errors import FedstanError
from fedstan.notice import Notice

MOST_POINTS = 20_000
MOST_EVALUATIONS = 10_000_000  # points times weight vectors; a source holds one number for each

_COUNTS = {
    "chains": (2, 64),
    "draws": (100, 1_000_000),
    "max_draws": (100, 1_000_000),
    "points": (4, MOST_POINTS),
    "perturbations": (10, 10_000),
    "normal_draws": (10, 100_000),
}
_POSITIVE = ("dispersion", "temperature", "radius", "tolerance", "trim")
_REQUIRED = ("chains", "max_draws", "tolerance")


def penalty_levels(value: object) -> float | tuple[float, ...]:
    """Check lambda: one level, or one for each component."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(at_least_zero("penalty_level", item) for item in value)
    return at_least_zero("penalty_level", value)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options of the algorithm. The defaults calibrate themselves; the broadcast carries them to every site.

    Parameters
    ----------
    chains, draws
        Markov chains, and draws kept from each in a round. By default, fewer draws on large data.
    tolerance, max_draws
        Rounds go on until the Monte Carlo error is under `tolerance` times each standard error, or each chain
        has `max_draws` draws, which gives a warning.
    dispersion
        The variance of the quasi-posterior relative to the estimator's; it sets the temperature.
    temperature
        A fixed temperature instead.
    radius
        The ball that confines the draws (the paper's R), in quasi-posterior standard deviations from the pilot
        estimate. With `literal`, in the coefficients' units and around zero.
    points
        Evaluation points sent to the sources (the paper's B1).
    perturbation, perturbations
        How the variance of the perturbed objective is found, and the number of weight vectors when drawn.
    penalty_level
        The lasso's lambda, or one for each component with `penalty="lasso"`. By default it falls with
        the square root of the target's size and with the number of plausible sources.
    normal_draws
        The paper's Q. By default the limit that those draws approximate is used.
    literal, trim
        Follow the paper to the letter, and its C1. See `Settings.paper`.

    Examples
    --------
    >>> Settings(draws=2000, perturbation="multinomial").chains
    4
    """

    chains: int = 4
    draws: int | None = None
    tolerance: float = 0.05
    max_draws: int = 20_000
    dispersion: float | None = None
    temperature: float | None = None
    radius: float | None = None
    points: int | None = None
    perturbation: Literal["closed-form", "multinomial", "additive"] = "closed-form"
    perturbations: int | None = None
    penalty_level: float | tuple[float, ...] | None = None
    normal_draws: int | None = None
    literal: bool = False
    trim: float | None = None

    def __post_init__(self) -> None:
        for name in (*_COUNTS, *_POSITIVE):
            value = getattr(self, name)
            if value is None and name not in _REQUIRED:
                continue
            if name in _COUNTS:
                least, most = _COUNTS[name]
                object.__setattr__(self, name, whole(name, value, least=least, most=most))
            else:
                object.__setattr__(self, name, number(name, value, above=0))
        choice("perturbation", self.perturbation, ("closed-form", "multinomial", "additive"))
        if self.penalty_level is not None:
            object.__setattr__(self, "penalty_level", penalty_levels(self.penalty_level))
        true_or_false("literal", self.literal)
        if self.trim is not None and not self.literal:
            raise FedstanError(
                Notice("trim applies only to the paper's algorithm. Use {Settings.paper(C1=...):call}.")
            )
        if (self.points or 1) * (self.perturbations or 500) > MOST_EVALUATIONS:
            raise FedstanError(f"points times perturbations is over {MOST_EVALUATIONS:,}. Lower one of them.")
        if self.temperature is not None and self.dispersion is not None:
            raise FedstanError("temperature and dispersion both set the temperature. Give only one.")

    @classmethod
    def paper(
        cls,
        *,
        R: float | None = None,
        C1: float | None = None,
        B: int = 8000,
        B1: int | None = None,
        Q: int | None = 2000,
    ) -> "Settings":
        """The paper's algorithm to the letter, for comparison. Its intervals depend on the data's units.

        Parameters
        ----------
        R
            The radius of the ball around zero. By default there is none.
        C1
            Draws further than `C1 / sqrt(n)` from their mean are not sent. By default, the furthest 5%.
        B
            Draws from the quasi-posterior.
        B1
            Draws sent: by default 50 at degree 1 and 100 above, and more when the regression needs them.
        Q
            Normal vectors for the lasso.

        Examples
        --------
        >>> Settings.paper(B1=100).temperature
        1.0
        """
        return cls(
            literal=True,
            temperature=1.0,
            radius=R,
            trim=C1,
            draws=-(-whole("B", B, least=400, most=4_000_000) // 4),
            points=B1,
            perturbation="multinomial",
            normal_draws=Q,
        )
