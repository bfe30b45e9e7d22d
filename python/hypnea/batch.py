"""Many nights at once, here or on any executor."""

import inspect
import logging
import os
import threading
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from hypnea.analyzer import Analyzer
from hypnea.errors import HypneaError, InputError
from hypnea.io import Source
from hypnea.result import Result
from hypnea.threads import Progress

Outcome = Result | HypneaError
Done = TypeVar("Done")

logger = logging.getLogger(__name__)
_loading = threading.Lock()


def analyze_many(
    sources: Iterable[Source],
    *,
    executor: Executor | None = None,
    backend: str = "auto",
    threads: int | None = None,
    models: str | os.PathLike[str] | None = None,
    precision: str = "fp32",
    progress: Callable[[float], object] | None = None,
    **options: Any,
) -> list[Outcome]:
    """Score many nights, and return for each, in order, its `Result` or the error that stopped it.

    sources: one for each night. A source that is itself a list holds the files of one night.
    executor: any `concurrent.futures` executor, such as a process pool or Dask's. Each of its
        processes loads the models once. With several on one machine, set `threads=1`.
    progress: called in this thread with the share of nights done.

    The other arguments are those of `Analyzer` and `Analyzer.analyze`. If no analyzer can be made
    at all, its error is raised. Every result holds its cleaned signals, so the list grows with the
    cohort; and if a worker of a `ProcessPoolExecutor` dies, every unfinished night comes back as an
    error. The command `hypnea analyze` has neither limit.
    """
    if isinstance(sources, str | bytes | os.PathLike):
        raise InputError(
            "analyze_many was given a single source: put it in a list, or use analyze."
        )
    inspect.signature(Analyzer.analyze).bind(None, None, **options)  # A typo fails here, once.
    sources = list(sources)
    settings: dict[str, Any] = {"backend": backend, "threads": threads, "precision": precision}
    settings["models"] = _absolute(models)
    if executor is None:
        with Analyzer(**settings) as analyzer:
            outcomes = (try_to_analyze(analyzer, source, options) for source in sources)
            return _collect(outcomes, len(sources), progress)
    return _analyze_on(executor, sources, settings, options, progress)


def try_to_analyze(analyzer: Analyzer, source: Source, options: dict[str, Any]) -> Outcome:
    return capture(lambda: analyzer.analyze(source, **options))


def capture(work: Callable[..., Done], *arguments: Any) -> Done | HypneaError:
    """Return the result or the error, so that one night cannot stop a cohort."""
    try:
        return work(*arguments)
    except HypneaError as error:
        # A copy, since a traceback would keep the night's arrays alive.
        return type(error)(str(error), code=error.code, **error.values)
    except Exception as error:
        logger.debug("Unexpected failure", exc_info=True)
        return HypneaError(f"Scoring failed unexpectedly with {error!r}: please report this.")


def _analyze_on(
    executor: Executor,
    sources: Iterable[Source],
    settings: dict[str, Any],
    options: dict[str, Any],
    progress: Progress | None,
) -> list[Outcome]:
    if isinstance(options.get("sleep"), str | os.PathLike):
        options["sleep"] = _absolute(options["sleep"])
    # A worker may outlive this call and the models may be retrained, so each call loads afresh.
    call = uuid.uuid4().hex
    futures = []
    try:
        for source in sources:
            futures.append(_submit(executor, call, settings, _absolute(source), options))
        return _collect(map(_await, futures), len(futures), progress)
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _collect(outcomes: Iterable[Outcome], count: int, progress: Progress | None) -> list[Outcome]:
    collected = []
    for outcome in outcomes:
        collected.append(outcome)
        if progress is not None:
            progress(len(collected) / count)
    return collected


def _absolute(source: Any) -> Any:
    """Workers have working directories of their own."""
    if isinstance(source, list | tuple):
        return [_absolute(part) for part in source]
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else source


def _submit(executor: Executor, *arguments: Any) -> "Future[Outcome]":
    try:
        return executor.submit(_analyze_in_worker, *arguments)
    except (RuntimeError, TypeError) as error:  # A broken pool, or a source that cannot be sent.
        refused: Future[Outcome] = Future()
        refused.set_exception(error)
        return refused


def _await(future: "Future[Outcome]") -> Outcome:
    try:
        return future.result()
    except HypneaError:
        raise
    except Exception as error:
        return HypneaError(f"The executor lost this night with {error!r}: submit it again.")


def _analyze_in_worker(
    call: str, settings: dict[str, Any], source: Source, options: dict[str, Any]
) -> Outcome:
    with _loading:
        analyzer = _load_once(call, **settings)
    return try_to_analyze(analyzer, source, options)


@lru_cache(maxsize=2)
def _load_once(call: str, **settings: Any) -> Analyzer:
    """An executor gives a task no place but its process to keep something for the next one."""
    return Analyzer(**settings)
