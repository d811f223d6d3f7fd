"""Wait for Spark's jobs: with progress, with Ctrl-C, and with their failures as our errors."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import PySparkException, PythonException

from sfx_duck.errors import DataError, SfxError, first_line
from sfx_duck.private_names import java_context
from sfx_duck.sqltext import scratch_name

Answer = TypeVar("Answer")

_POLL_SECONDS = 0.25
_CANCEL_ATTEMPTS = 20
# Progress stops here until the action returns, since another job may follow those that we see.
_MAX_SHARE_WHILE_RUNNING = 0.95


@contextmanager
def translating_spark_errors(
    doing: str = "read the data", error_class: type[SfxError] = DataError
) -> Iterator[None]:
    """Raise Spark's failures as `error_class`, with the message "Spark cannot <doing>: <cause>"."""
    try:
        yield
    except (PySparkException, Py4JError) as error:
        cause = _root_cause(error)
        # One of our errors that was raised on an executor arrives as text. Restore its class.
        for our_class in SfxError.__subclasses__():
            prefix = f"{our_class.__module__}.{our_class.__name__}: "
            if cause.startswith(prefix):
                raise our_class(cause.removeprefix(prefix)) from error
        raise error_class(f"Spark cannot {doing}: {cause}") from error


def _root_cause(error: BaseException) -> str:
    """One line on what went wrong, without the stack traces of Java and Python."""
    message = _innermost_java_message(error) if isinstance(error, Py4JJavaError) else str(error)
    is_python_traceback = isinstance(error, PythonException) or "Traceback (most recent" in message
    if not is_python_traceback:
        return first_line(Exception(message))
    # The last line that is not indented names the exception.
    exception_line = [line for line in message.splitlines() if line[:1].isalpha()][-1]
    if exception_line.startswith(("ModuleNotFoundError", "ImportError")):
        advice = "Install sfx-duck on the executors, and point PYSPARK_PYTHON at it."
        return f"{exception_line}. {advice}"
    return exception_line


def _innermost_java_message(error: Py4JJavaError) -> str:
    exception = error.java_exception
    while exception.getCause() is not None:
        exception = exception.getCause()
    return exception.getMessage() or exception.toString()


def require_running(session: Any) -> None:
    """Raise if the Spark session has been stopped."""
    if java_context(session) is None:
        raise DataError("The Spark session has been stopped. Start one, and call fit again.")


def wait_for(
    session: Any, action: Callable[[], Answer], report: Callable[[float], None] | None = None
) -> Answer:
    """Run a Spark action and return its answer. Ctrl-C cancels its jobs, and no others.

    The action runs in another thread, so that this one can be interrupted. `report` is called with
    each further share of the work that is done, and the shares add up to 1.
    """
    require_running(session)
    context = java_context(session).sc()
    tag = scratch_name("job")  # by which we find the action's jobs
    # The caller's scheduler pool and job group hold for our jobs too.
    callers_properties = context.getLocalProperties().clone()
    answer: Future[Answer] = Future()
    finished = threading.Event()

    def run() -> None:
        try:
            context.setLocalProperties(callers_properties)
            context.addJobTag(tag)
            answer.set_result(action())
        except BaseException as error:
            answer.set_exception(error)
        finally:
            finished.set()

    share_reported = 0.0
    threading.Thread(target=run, name=tag, daemon=True).start()
    try:
        while not finished.wait(_POLL_SECONDS):
            if report is None:
                continue
            share_done = _share_done(context, tag)
            if share_done > share_reported:
                report(share_done - share_reported)
                share_reported = share_done
    except BaseException:
        _cancel_jobs(context, tag, finished)
        raise
    if report is not None:
        report(1 - share_reported)
    return answer.result()


def _cancel_jobs(context: Any, tag: str, finished: threading.Event) -> None:
    # Cancel again and again: one action can be several jobs, and the next may not have started yet.
    with suppress(Py4JError):
        for _ in range(_CANCEL_ATTEMPTS):
            context.cancelJobsWithTag(tag)
            if finished.wait(_POLL_SECONDS):
                break


def _share_done(context: Any, tag: str) -> float:
    """The share of tasks that are complete, in the jobs with this tag."""
    tracker = context.statusTracker()
    completed_tasks = 0
    all_tasks = 0
    for job_id in tracker.getJobIdsForTag(tag):
        job = tracker.getJobInfo(job_id)  # a Scala Option, as is `stage`
        if not job.isDefined():
            continue
        for stage_id in job.get().stageIds():
            stage = tracker.getStageInfo(stage_id)
            if stage.isDefined():
                completed_tasks += stage.get().numCompletedTasks()
                all_tasks += stage.get().numTasks()
    return min(completed_tasks / max(all_tasks, 1), _MAX_SHARE_WHILE_RUNNING)
