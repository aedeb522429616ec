"""The custom model: its declaration, its objective and their kernels."""

from fedstan.models.custom.model import Custom, CustomFamily
