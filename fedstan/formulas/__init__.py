"""The formula language and the target's frozen coding: columns to a design matrix. Internal."""

from fedstan.formulas.coding import Coding
from fedstan.formulas.design import Design, RowCount
from fedstan.formulas.encode import code_predictors, code_source, code_target
from fedstan.formulas.formula import check_formula, outcome_of
