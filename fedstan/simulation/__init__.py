"""Simulation studies: the paper's designs, your own, and a runner that compares the methods on them."""

from fedstan.simulation.design import Design
from fedstan.simulation.paper import paper_design
from fedstan.simulation.runner import run_study
from fedstan.simulation.study import Study

__all__ = ["Design", "Study", "paper_design", "run_study"]
