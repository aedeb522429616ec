"""The release, as files record it."""

from importlib.metadata import version

VERSION = version("fedstan")
