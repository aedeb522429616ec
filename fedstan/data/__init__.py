"""Files and frames to a design matrix: readers, formulas and the target's frozen coding."""

from fedstan.data.coding import Coding
from fedstan.data.design import Design, RowCount
from fedstan.data.encode import code_predictors, code_source, code_target
from fedstan.data.formula import check_formula
from fedstan.data.table import Data, Table, preload, split_sites

__all__ = [
    "Coding",
    "Data",
    "Design",
    "RowCount",
    "Table",
    "check_formula",
    "code_predictors",
    "code_source",
    "code_target",
    "preload",
    "split_sites",
]
