"""Every use of a dependency's private name, with its reason. Look here after an upgrade."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any


def java_frame(frame: Any) -> Any:
    """The JVM's DataFrame. PySpark has no public way to its plan, nor to its rows as an RDD."""
    return frame._jdf


def java_session(session: Any) -> Any:
    """The JVM's SparkSession, to clone it and to drop a view without uncaching the user's frame."""
    return session._jsparkSession


def java_context(session: Any) -> Any:
    """The JVM's SparkContext, for job tags and for progress from another thread.

    It is None once the session has stopped.
    """
    return session.sparkContext._jsc


def java_classes(session: Any) -> Any:
    """The JVM's package `org.apache`.

    PySpark does not wrap Dataset.ofRows, storage levels or Hadoop's paths.
    """
    return session._jvm.org.apache


def spark_session_of(backend: Any) -> Any:
    """The session of an Ibis PySpark backend, which Ibis does not hand out."""
    return backend._session


def connect_tables(frame: Any) -> Iterator[Any]:
    """The rows of a Spark Connect frame, as a stream of Arrow tables.

    The public ways give rows one by one, or hold the whole frame in memory.
    """
    client = frame.sparkSession.client
    plan = frame._plan
    responses = client.to_table_as_iterator(plan.to_proto(client), plan.observations)
    # Not every response is a table: the schema comes in the same stream.
    return (response for response in responses if hasattr(response, "to_batches"))


def register_ibis_inputs(backend: Any, table: Any) -> None:
    """Register the in-memory tables and functions that an Ibis table needs.

    Ibis does so only when it runs a query itself.
    """
    backend._run_pre_execute_hooks(table)


class IbisOnConnection:
    """A mixin for Ibis's DuckDB backend. The class that uses it defines `schema_of_query`."""

    @classmethod
    def on(cls, connection: Any) -> Any:
        """A backend on an open connection.

        Ibis's `from_connection` would change settings, which are the user's and may be locked.
        """
        backend: Any = cls()
        backend.con = connection
        backend._can_reconnect = False
        backend._record_batch_readers_consumed = {}
        return backend

    def _get_schema_using_query(self: Any, query: str) -> Any:
        """Ibis's version uses a fetch method that DuckDB 2 has removed."""
        return self.schema_of_query(query)


class CountedSteps:
    """A mixin that makes a sqlglot parser raise RecursionError after `steps_left` steps.

    `_advance` is the one place that all the parser's backtracking passes through.
    """

    steps_left: int

    def _advance(self, times: int = 1) -> None:
        self.steps_left -= 1
        if self.steps_left < 0:
            raise RecursionError
        super()._advance(times)  # type: ignore[misc]


@functools.cache
def progress_bar() -> Any:
    """A subclass of tqdm that can be closed even if Ctrl-C came during its constructor.

    `close` reads two private fields, which would then be unset.
    """
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"last_print_t": 0.0, "start_t": 0.0})
