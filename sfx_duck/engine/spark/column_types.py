"""Spark's column types under DuckDB's names, which are what the rest of the package reads."""

from __future__ import annotations

from pyspark.sql import types

from sfx_duck.sqltext import quote

_DUCKDB_NAMES = {
    types.BinaryType: "BLOB",
    types.BooleanType: "BOOLEAN",
    types.ByteType: "TINYINT",
    types.CharType: "VARCHAR",
    types.DateType: "DATE",
    types.DayTimeIntervalType: "INTERVAL",
    types.DoubleType: "DOUBLE",
    types.FloatType: "FLOAT",
    types.IntegerType: "INTEGER",
    types.LongType: "BIGINT",
    types.NullType: "INTEGER",
    types.ShortType: "SMALLINT",
    types.StringType: "VARCHAR",
    types.TimestampNTZType: "TIMESTAMP",
    types.TimestampType: "TIMESTAMP WITH TIME ZONE",
    types.VarcharType: "VARCHAR",
    types.YearMonthIntervalType: "INTERVAL",
}


def duckdb_name(spark_type: types.DataType) -> str:
    """The type as DuckDB's DESCRIBE would write it. One that DuckDB lacks keeps Spark's name."""
    if isinstance(spark_type, types.DecimalType):
        return f"DECIMAL({spark_type.precision},{spark_type.scale})"
    if isinstance(spark_type, types.ArrayType):
        return f"{duckdb_name(spark_type.elementType)}[]"
    if isinstance(spark_type, types.MapType):
        return f"MAP({duckdb_name(spark_type.keyType)}, {duckdb_name(spark_type.valueType)})"
    if isinstance(spark_type, types.StructType):
        fields = [f"{quote(field.name)} {duckdb_name(field.dataType)}" for field in spark_type]
        return f"STRUCT({', '.join(fields)})"
    return _DUCKDB_NAMES.get(type(spark_type), spark_type.typeName().upper())
