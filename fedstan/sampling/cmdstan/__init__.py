"""The CmdStan toolchain: finding or providing it, compiling programs and running their chains."""

from fedstan.sampling.cmdstan.chains import run_chains
from fedstan.sampling.cmdstan.locate import CmdStan, find_cmdstan
from fedstan.sampling.cmdstan.programs import compile_program, program_source
from fedstan.sampling.cmdstan.provide import ROUTES, provide_cmdstan, setup

__all__ = [
    "ROUTES",
    "CmdStan",
    "compile_program",
    "find_cmdstan",
    "program_source",
    "provide_cmdstan",
    "run_chains",
    "setup",
]
