"""R from Python, through rpy2: R's data frames in, R's objects out, and an R function as an objective.

R starts at the first call that needs it, never on import.
"""

import gzip
import os
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

from fedstan.bridge import frames, objects, wire
from fedstan.bridge.objectives import losses_in_r
from fedstan.common.arrays import Array
from fedstan.errors import FedstanError
from fedstan.runtime.files import PathLike, replacing

__all__ = ["from_r", "objective", "save_rds", "to_r"]

# The same selection as plain_column() in the R package, which need not be installed.
_COLUMNS = """
function(frame) {
  texts <- c("label", "format.stata", "format.sas", "format.spss")
  columns <- lapply(frame, function(column) {
    if (inherits(column, c("Date", "POSIXt", "difftime", "Period", "Duration", "Interval"))) {
      return(structure(logical(nrow(frame)), class = "Date"))
    }
    if (!typeof(column) %in% c("logical", "integer", "double", "character") ||
        length(unclass(column)) != nrow(frame)) {
      return(structure(logical(nrow(frame)), class = "nested"))
    }
    kept <- attributes(column)[c("levels", "labels", "na_values", "na_range", "class", texts)]
    attributes(column) <- Filter(length, kept)
    column
  })
  serialize(structure(columns, rows = nrow(frame)), NULL, version = 2)
}
"""
_CALLER = """
function(f) {
  f <- match.fun(f)
  function(bytes) {
    value <- tryCatch(
      {
        losses <- do.call(f, unserialize(bytes))
        if (!is.numeric(losses) && !is.logical(losses)) stop("it returned ", class(losses)[1], ", not numbers")
        as.double(losses)
      },
      error = conditionMessage
    )
    serialize(value, NULL, version = 2)
  }
}
"""


@cache
def _rpy2() -> Any:
    """rpy2's low-level interface, to which the user's conversion rules do not apply."""
    try:
        import rpy2  # noqa: F401
    except ImportError as error:
        raise FedstanError(
            "fedstan.r needs rpy2. Install R, then run: pip install rpy2 (rpy2==3.5.17 for R older than 4.5)"
        ) from error
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", 'Environment variable ".*" redefined by R')
            rinterface.initr()
    except Exception as error:
        raise FedstanError(
            f"rpy2 could not start R: {error}. Install R and put it on the path, or set R_HOME. With R older "
            "than 4.5, use rpy2==3.5.17."
        ) from error
    finally:
        # Under R's library path, worker processes of a pyenv or conda Python load the system's libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if libraries is not None:
            os.environ["LD_LIBRARY_PATH"] = libraries
    return rinterface


def _raw(data: bytes) -> Any:
    return _rpy2().ByteSexpVector.from_memoryview(memoryview(data))


def _value(raw: Any) -> Any:
    from rpy2.rinterface_lib.openrlib import RAW, ffi

    # rpy2 offers a raw vector only byte by byte, which is slow on a large table.
    return wire.loads(ffi.buffer(RAW(raw.__sexp__._cdata), len(raw))[:])


def from_r(frame: Any) -> pd.DataFrame:
    """Copy an R data frame or tibble, with every kind of NA as missing.

    Factors keep their levels in order. A labelled column is a categorical if every value has a label, and
    numeric otherwise. Dates, lists and matrices lose their values, and are refused if a model uses them.

    Parameters
    ----------
    frame
        An rpy2 object.

    Examples
    --------
    >>> from rpy2.robjects import r
    >>> from_r(r("data.frame(count = c(1L, NA), smoker = c(NA, TRUE))")).isna().sum().tolist()
    [1, 1]
    """
    r = _rpy2()
    if not isinstance(frame, r.Sexp) or "data.frame" not in tuple(frame.rclass):
        raise FedstanError(f"frame is of type {type(frame).__name__}. Give an R data frame, from rpy2.")
    return frames.with_categoricals(frames.frame(_value(r.evalr(_COLUMNS, envir=r.baseenv)(frame))))


def _serialised(result: Any) -> bytes:
    if isinstance(result, objects.RESULTS):
        return wire.dumps(objects.to_r(result))
    if not isinstance(result, pd.DataFrame | pd.Series):
        raise FedstanError(
            f"result is of type {type(result).__name__}. Give a fit, a broadcast, a reply, a scan, a study, or "
            "a pandas table."
        )
    for dtype in pd.DataFrame(result).dtypes:
        if dtype.kind in "mMc":
            raise FedstanError(f"The table holds a column of type {dtype}. Convert it to numbers or text.")
    return wire.dumps(result)


def to_r(result: Any) -> Any:
    """A result as the native R object that the R package makes, with R's names for terms.

    It is a plain list, so `coef(fit)`, `fit$vcov` and `fit$sites` work without that package.

    Parameters
    ----------
    result
        A fit, broadcast, reply, scan or study. A pandas frame becomes a data frame, whose first columns are
        the index if it is named, and a Series a named vector.

    Examples
    --------
    >>> list(to_r(pd.DataFrame({"age": [40, 50]})).rclass)
    ['data.frame']
    """
    value = _rpy2().baseenv["unserialize"](_raw(_serialised(result)))
    from rpy2.robjects import default_converter

    return default_converter.rpy2py(value)


def save_rds(result: Any, path: PathLike) -> None:
    """Write what `to_r` gives as a file for `readRDS`. This needs neither R nor rpy2.

    Examples
    --------
    >>> save_rds(fit, "fit.rds")
    """
    content = gzip.compress(_serialised(result), mtime=0)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def objective(function: Any) -> Callable[..., Array]:
    """An R function as the `function` of `fedstan.Custom`.

    Parameters
    ----------
    function
        An rpy2 function, or R code that gives one. It gets the vector `theta`, the matrix `x`, the vector `y`
        and, if the model has them, the matrix `extra`; it returns one loss for each row. Above degree 1, `x`,
        `y` and `extra` are lists with one such element for each member of the subsets.

    Examples
    --------
    >>> import numpy as np
    >>> loss = objective("function(theta, x, y) abs(y - x %*% theta)")
    >>> loss(np.array([2.0]), np.array([[1.0], [3.0]]), np.array([1.0, 1.0])).tolist()
    [1.0, 5.0]
    """
    r = _rpy2()
    if isinstance(function, str):
        try:
            function = r.evalr(function, envir=r.globalenv)
        except (r.embedded.RRuntimeError, r._rinterface.RParsingError) as error:
            raise FedstanError(
                f"R cannot run the objective's code: {str(error).strip()}. Correct it."
            ) from error
    if not isinstance(function, r.SexpClosure):
        raise FedstanError("function is not an R function. Give one, such as 'function(theta, x, y) ...'.")
    caller = r.SexpClosure(r.evalr(_CALLER, envir=r.baseenv)(function))

    return losses_in_r(lambda arguments: _value(caller(_raw(wire.dumps(arguments)))))
