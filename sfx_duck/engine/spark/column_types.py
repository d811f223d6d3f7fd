"""Spark's types under DuckDB's names."""

from __future__ import annotations

from pyspark.sql import types

from sfx_duck.sqltext import quote

_NAMES = {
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


def duckdb_name(kind: types.DataType) -> str:
    if isinstance(kind, types.DecimalType):
        return f"DECIMAL({kind.precision},{kind.scale})"
    if isinstance(kind, types.ArrayType):
        return f"{duckdb_name(kind.elementType)}[]"
    if isinstance(kind, types.MapType):
        return f"MAP({duckdb_name(kind.keyType)}, {duckdb_name(kind.valueType)})"
    if isinstance(kind, types.StructType):
        return f"STRUCT({', '.join(f'{quote(f.name)} {duckdb_name(f.dataType)}' for f in kind)})"
    return _NAMES.get(type(kind), kind.typeName().upper())
