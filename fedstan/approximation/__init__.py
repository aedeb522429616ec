"""An objective near one point: coordinates, quadratics and each row's influence. Internal."""

from fedstan.approximation.chart import Chart
from fedstan.approximation.influence import Influence
from fedstan.approximation.optimum import Optimum
from fedstan.approximation.quadratic import Quadratic, positive_definite, symmetric, upper_root
from fedstan.approximation.regression import Points, products, search
