"""Genotype files: PLINK's .bed and .pgen, and BGEN. Internal."""

from fedstan.tables.genotypes.calls import Calls, Dosages, HardCalls
from fedstan.tables.genotypes.file import GenotypeFile, People, Span, Variants
from fedstan.tables.genotypes.fileset import Genotypes
