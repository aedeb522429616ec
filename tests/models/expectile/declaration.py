"""A small model that fedstan lacks. test_new_model.py puts this folder into a copy of the package."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedstan.models.declaration import Model, option, site_specific_option


@dataclass(frozen=True)
class Expectile(Model):
    _programs = {"expectile": None}  # noqa: RUF012

    asymmetry: float = option(0.5, "W", "Expectile model: the weight of a positive residual.")
    site_specific: Sequence[str] = site_specific_option()
