"""One site's scan: an effect, its error and a test for each variant and tau. It knows no message file. Internal.

docs/genome-validation.md states the mathematics.
"""

from fedstan.genome.scoring.contrasts import across_taus, correlation_of
from fedstan.genome.scoring.results import Block, SiteScan
from fedstan.genome.scoring.running import LEAST_COUNT, scan_site
