"""Opening any saved file as the object that saved it."""

from typing import Any

from fedstan.exchange.loading import is_parquet, load_message
from fedstan.runtime.files import PathLike
from fedstan.study.saved import opened_as_result


def load(path: PathLike) -> Any:
    """Read any file that fedstan saved, after checking it. Nothing in a file is ever run.

    Examples
    --------
    >>> fit.save("fit.json")
    >>> fs.load("fit.json").params.equals(fit.params)
    True
    """
    if is_parquet(path):
        from fedstan.genome.results import opened

        return opened(path)
    return opened_as_result(load_message(path))
