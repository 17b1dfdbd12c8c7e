"""The errors and warnings that users see, and help with wording them."""

import inspect
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_OURS = (str(Path(__file__).parent) + os.sep, inspect.getfile(contextmanager))
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|[Oo]ut of memory|OUT_OF_MEMORY")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class InputError(ValueError):
    """The input cannot be used. The message names the column, the areas and the cure.

    Examples:
        >>> import sae_jax as sae
        >>> try:
        ...     sae.FayHerriot("direct ~ 1", sae.datasets.milk(), se="error")
        ... except sae.InputError as error:
        ...     print(str(error).split(". ")[0])
        `se` names the column 'error', which the data do not have
    """


class InputWarning(UserWarning):
    """The input or the result is doubtful, and the work went on.

    Examples:
        >>> import warnings
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> milk.loc[0, "se"] = 0
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", sae.InputWarning)  # stop at any doubt
        ...     try:
        ...         sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        ...     except sae.InputWarning:
        ...         print("The input is doubtful.")
        The input is doubtful.
    """


class ConvergenceWarning(UserWarning):
    """The chains or the optimiser did not converge.

    Examples:
        >>> import warnings
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> with warnings.catch_warnings(record=True) as given:
        ...     warnings.simplefilter("always")
        ...     fit = model.sample(max_draws=1000, min_ess=100_000, seed=1)  # more than they can give
        >>> fit.convergence.converged, sae.ConvergenceWarning in [each.category for each in given]
        (False, True)
    """


class OutOfMemoryError(MemoryError, RuntimeError):
    """The machine or the device is full. Python reports that as the first, and JAX as the second."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an error, or one that it was raised from, says that the machine or the device is full."""
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__ or error.__context__
    return any(isinstance(each, MemoryError) or _EXHAUSTED.search(str(each)) for each in chain)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items for a message, as in ``1, 2, 3 and 40 more``."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def warn(message: str, category: type[Warning] = InputWarning) -> str:
    """Warn, pointing at the user's own line, and return the message so that a fit can keep it."""
    if (given := _collected.get()) is not None:
        if message in given:
            return message
        given.append(message)
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings given in a block, or in a function that this decorates. None is given twice."""
    given: list[str] = []
    token = _collected.set(given)
    try:
        yield given
    finally:
        _collected.reset(token)


def collected() -> tuple[str, ...]:
    """The warnings so far of the innermost ``collecting``."""
    return tuple(_collected.get() or ())


@contextmanager
def silence() -> Iterator[None]:
    """The package's warnings in this block are neither shown nor collected."""
    token = _collected.set(None)
    try:
        with warnings.catch_warnings():
            for category in (InputWarning, ConvergenceWarning):
                warnings.simplefilter("ignore", category)
            yield
    finally:
        _collected.reset(token)
