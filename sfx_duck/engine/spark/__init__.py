"""The Spark engine. It is imported only when the data is in Spark.

engine.py is the place to start. It translates DuckDB's SQL (with sql_writer.py) and keeps
the staged rows in the cluster (staged_rows.py), where executors.py runs our functions on them.
"""

from sfx_duck.engine.spark.engine import SparkEngine

__all__ = ["SparkEngine"]
