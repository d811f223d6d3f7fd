"""Parse a run's SQL, and give a name to each value that its translation would repeat.

A probit's normal distribution uses its argument 18 times, and a guard against overflow three times.
Each such argument becomes a *step*: a column that an inner query computes once.
"""

from __future__ import annotations

from sqlglot import exp

from sfx_duck.engine.sql_parser import parse_duckdb_sql

# Our own columns of the inner queries. No earlier scoring has left one with this prefix.
INNER_PREFIX = "sfx__"
_REPEATS_ITS_ARGUMENT = ("exp", "tanh", "asinh")


class Steps:
    """Collects the steps of several expressions."""

    def __init__(self) -> None:
        # Steps by name. Those of one level read only the source and earlier levels.
        self.levels: list[dict[str, exp.Expression]] = []
        self._names_by_sql: dict[str, str] = {}
        self._level_by_name: dict[str, int] = {}

    def parsed(self, sql: str) -> exp.Expression:
        """The expression's tree, in which columns stand for its steps."""
        root = parse_duckdb_sql(f"({sql})")
        # In reverse, inner nodes come first.
        for element in reversed(list(root.find_all(exp.Bracket))):
            self._unwrap_lambda(element)
        for node in reversed(list(root.find_all(exp.Expression))):
            if function_name(node) in _REPEATS_ITS_ARGUMENT:
                (argument,) = arguments(node)
                argument.replace(self._step(argument))
        return root.this

    def _unwrap_lambda(self, node: exp.Bracket) -> None:
        """`list_transform([value], lambda name: body)[1]` is the body, with a name for a value."""
        call = node.this
        if not isinstance(call, exp.Transform) or not isinstance(call.this, exp.Array):
            return
        if len(call.this.expressions) != 1:
            return
        step = self._step(call.this.expressions[0])
        body = exp.Paren(this=call.expression.this)
        parameter = call.expression.expressions[0].name
        for identifier in list(body.find_all(exp.Identifier)):
            if identifier.name == parameter:
                parent = identifier.parent
                mention = parent if isinstance(parent, exp.Column) else identifier
                mention.replace(step.copy())
        node.replace(body)

    def _step(self, value: exp.Expression) -> exp.Expression:
        """The column that holds this value."""
        if isinstance(value.unnest(), exp.Column | exp.Literal):
            return value.copy()
        sql = value.sql(dialect="duckdb")
        if sql not in self._names_by_sql:
            name = f"{INNER_PREFIX}step_{len(self._names_by_sql) + 1}"
            read = [
                self._level_by_name.get(column.name, -1) for column in value.find_all(exp.Column)
            ]
            level = max(read, default=-1) + 1
            if level == len(self.levels):
                self.levels.append({})
            self.levels[level][name] = value.copy()
            self._names_by_sql[sql] = name
            self._level_by_name[name] = level
        return exp.column(self._names_by_sql[sql])


def function_name(node: exp.Expression) -> str:
    """In lower case and without underscores, so the same whether sqlglot knows it or not."""
    name = node.name if isinstance(node, exp.Anonymous) else node.key
    return name.lower().replace("_", "")


def arguments(node: exp.Expression) -> list[exp.Expression]:
    """A call's arguments, or an operator's operands."""
    if isinstance(node, exp.Anonymous):
        return list(node.expressions)
    found = []
    for key in node.arg_types:
        value = node.args.get(key)
        if isinstance(value, list):
            found += value
        elif isinstance(value, exp.Expression):
            found.append(value)
    return found
