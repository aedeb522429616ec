"""The target's own result."""

from typing import Any

import numpy as np
import pandas as pd

from fedstan.common.arrays import Array
from fedstan.common.pickling import ByName
from fedstan.display.findings import TargetFindings, Wording
from fedstan.display.naming import TARGET_ONLY
from fedstan.errors import FedstanError
from fedstan.exchange import Broadcast
from fedstan.notice import Notice
from fedstan.results.assessed import Assessed


class TargetFit(Assessed):
    """The estimate from the target's rows alone, and the broadcast for the sources. Made by `fit_target`."""

    def __init__(self, broadcast: Broadcast, draws: Array | None = None) -> None:
        own = broadcast.summary.quadratic()
        super().__init__(broadcast, np.zeros(len(own.score)), own.covariance)
        self._draws = draws

    @property
    def _method(self) -> str:
        return TARGET_ONLY

    @property
    def broadcast(self) -> Broadcast:
        """The message to save and send to each source."""
        return self._broadcast

    @property
    def diagnostics(self) -> pd.DataFrame:
        """By term: `r_hat`, `ess`, `mc_error`, its share of the standard error `mc_ratio`, and `temperature`."""
        sampling = self._broadcast.sampling
        table = pd.DataFrame(
            {"r_hat": sampling.r_hat, "ess": sampling.ess, "mc_error": sampling.mc_error}, self._terms
        )
        ratio = (table["mc_error"] / self.summary()["std_error"]).fillna(0.0)
        return table.assign(mc_ratio=ratio, temperature=sampling.temperature)

    @property
    def draws(self) -> pd.DataFrame:
        """The chains, indexed by chain and draw. They describe the quasi-posterior: take intervals from `summary`."""
        if self._draws is None:
            raise FedstanError(
                Notice(
                    "A broadcast does not carry the draws. To keep them, pass the result of {fit_target:call} to "
                    "{combine:call}."
                )
            )
        chains, length, terms = self._draws.shape
        index = pd.MultiIndex.from_product(
            [range(1, chains + 1), range(1, length + 1)], names=["chain", "draw"]
        )
        return pd.DataFrame(self._draws.reshape(-1, terms), index=index, columns=self._terms, copy=True)

    def _findings(self, level: float, wording: Wording, interval: str | None) -> TargetFindings:
        common = vars(self._brief(level, wording, interval))
        return TargetFindings(
            **common,
            diagnostics=self.diagnostics,
            draws=lambda: self.draws,
            performance=self._from_files(level),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ByName("fedstan:TargetFit"), (self._broadcast, self._draws)


def draws_of(target: TargetFit) -> Array | None:
    return target._draws
