"""The Spark engine. It is imported only when the data is in Spark."""

from sfx_duck.engine.spark.engine import SparkEngine

__all__ = ["SparkEngine"]
