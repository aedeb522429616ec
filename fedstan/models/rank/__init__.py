"""The rank model: its declaration, its objective and their kernels."""

from fedstan.models.rank.model import Rank, RankFamily
