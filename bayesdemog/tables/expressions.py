"""A small safe language for conditions and computed columns.

A comparison with a blank is false, and arithmetic with a blank is blank. Codes and column names
are matched without regard to case or stray spaces, and 1, "1" and TRUE are one code.
"""

import ast
import functools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog.core.arguments import Name, refusal, several
from bayesdemog.core.arrays import Array, Flags
from bayesdemog.core.errors import InputError, suggest
from bayesdemog.tables.values import (
    TRUTHS,
    as_numbers,
    as_text,
    distinct,
    fold,
    is_text,
    is_typo,
    label,
    quoted,
    resolve,
    retype,
    spread,
)

Condition = str | Mapping[str, Any]

_LONGEST = 10_000
_DEEPEST = 200
_TOKEN = re.compile(
    r"""\s*(?:
      `(?P<column>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(?![\w.])
    | (?P<word>\w[\w.]*)
    | (?P<sign>%in%|\*\*|[<>=!]=|<>|&&|\|\||[-+*/%^<>=!&|(),\[\]])
    )""",
    re.VERBOSE,
)
_SYNONYMS = {
    "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "=": "==", "<>": "!=", "^": "**",
    "%in%": "in",
}  # fmt: skip
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod,
}  # fmt: skip
_ORDERINGS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_OF_ONE: dict[str, Callable[..., Any]] = {
    "log": np.log, "log10": np.log10, "exp": np.exp, "sqrt": np.sqrt, "abs": np.abs,
    "round": np.round, "floor": np.floor,
}  # fmt: skip
_OF_MANY: dict[str, Callable[..., Any]] = {
    "sum": lambda a, b: np.where(np.isnan(a), b, a + np.nan_to_num(b)),
    "min": np.fmin,
    "max": np.fmax,
}
_ARGUMENTS = dict.fromkeys([*_OF_ONE, "blank", "year"], 1) | {"contains": 2, "ifelse": 3}
_INITIALS = {"t": 1.0, "y": 1.0, "f": 0.0, "n": 0.0}


def parse(condition: object, what: Name) -> ast.expr:
    """The tree of a mapping or a string. Its `ast.Name` nodes hold the user's own names."""
    if isinstance(condition, Mapping) and condition:
        tests: list[ast.expr] = [_membership(k, v, what) for k, v in condition.items()]
        return tests[0] if len(tests) == 1 else ast.BoolOp(ast.And(), tests)
    if not isinstance(condition, str) or not condition.strip():
        examples = 'a mapping such as {"status": "dead"} or a string such as "height > 0"'
        raise refusal(what, f"must be {examples}, not {condition!r:.80}.")
    if len(condition) > _LONGEST:
        raise refusal(what, f"is longer than {_LONGEST:,} characters. Use a mapping.")
    source, names = _translate(condition.strip(), what)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise unreadable(what, f'"{condition:.200}" is not complete') from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        for node in level:
            if isinstance(node, ast.Name):
                node.id = names[int(node.id[1:])]
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise refusal(what, "is nested too deeply. Use sum(), `in`, or computed columns.")
    return tree


def unreadable(what: Name, cause: str) -> InputError:
    """The error for something outside the language."""
    return refusal(
        what,
        f"cannot be read: {cause}. Write, say, \"year >= 2001 and stage in ['a', 'b']\", "
        "with codes in quotes and `back quotes` around a column name that has spaces.",
    )


def _membership(column: object, codes: object, what: Name) -> ast.expr:
    items: list[ast.expr] = []
    for code in [None] if codes is None else several(codes):
        code = code.item() if isinstance(code, np.generic) else code
        if code is not None and not isinstance(code, str | int | float):
            raise refusal(
                what,
                f'needs a code or a list of codes for "{column}", not '
                f'{code!r:.80}. For a range, write a string such as "{column} > 0".',
            )
        items.append(ast.Constant(code))
    return ast.Compare(ast.Name(str(column)), [ast.In()], [ast.List(items)])


def _translate(text: str, what: Name) -> tuple[str, list[str]]:
    """Python source with a placeholder for each name, so that any column name will do."""
    parts: list[str] = []
    names: list[str] = []
    at = 0
    while at < len(text):
        token = _TOKEN.match(text, at)
        if token is None:
            raise unreadable(what, f'"{text:.200}" goes wrong at {text[at:].strip():.20}')
        at, word = token.end(), (token["word"] or "").lower()
        if token["text"]:
            parts.append(repr(token["text"][1:-1]))
        elif token["number"]:
            parts.append(repr(min(float(token["number"]), 1e308)))
        elif token["sign"]:
            parts.append(_SYNONYMS.get(token["sign"], token["sign"]))
        elif word in ("and", "or", "not", "in"):
            parts.append(word)
        elif word in ("true", "false"):
            parts.append(word.title())
        else:
            parts.append(f"_{len(names)}")
            names.append(token["column"] or token["word"])
    return " ".join(parts), names


def names_in(tree: ast.AST) -> list[str]:
    """The column names in a tree, in order and without repeats."""
    if isinstance(tree, ast.Name):
        return [tree.id]
    children = tree.args if isinstance(tree, ast.Call) else ast.iter_child_nodes(tree)
    return list(dict.fromkeys(name for child in children for name in names_in(child)))


def constant(node: ast.AST) -> ast.Constant | None:
    """The node as a constant, if it is one, with any minus sign taken in."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        inner = constant(node.operand)
        if inner is not None and isinstance(inner.value, float):
            return ast.Constant(-inner.value)
    return node if isinstance(node, ast.Constant) else None


def codes_in(tree: ast.AST) -> list[tuple[str, list[Any]]]:
    """Each column that is tested for equality or membership, with its codes."""
    found = []
    for node in ast.walk(tree):
        if (
            isinstance(node, ast.Compare)
            and isinstance(node.left, ast.Name)
            and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
        ):
            right = node.comparators[0]
            items = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
            found.append((node.left.id, [code.value for code in map(constant, items) if code]))
    return found


def condition_words(condition: object) -> str:
    """A condition as a user would say it."""
    if not isinstance(condition, Mapping):
        return str(condition)
    return " and ".join(
        f"{column} is {' or '.join(map(str, several(value)))}"
        for column, value in condition.items()
    )


def select(condition: Condition, frame: pd.DataFrame, *, what: Name) -> Flags:
    """Which rows meet a condition. ``what`` names it in errors.

    >>> select("size > 1 or blank(size)", pd.DataFrame({"size": [1, 2, None]}), what="where")
    array([False,  True,  True])
    """
    return Scope(frame, what).select(condition)


def columns_used(condition: Condition) -> list[str]:
    """The columns that a condition or formula names, as it spells them."""
    return names_in(parse(condition, "The condition"))


@dataclass
class Scope:
    """A table in which expressions are worked out.

    Attributes
    ----------
    place
        Words for where some rows are in the user's file.
    excused
        Folded codes, such as "dead", that count as blanks where a number is needed.
    """

    frame: pd.DataFrame
    what: Name
    place: Callable[[Flags], str] | None = None
    excused: Collection[str] = ()

    def select(self, condition: Condition) -> Flags:
        """Which rows meet a condition."""
        tree = parse(condition, self.what)
        self._check_spelling(tree)
        return self._truth(tree)

    def compute(self, expression: str) -> pd.Series:
        """A formula's value in each row: text, or floats with 1 and 0 for true and false."""
        return self._value(parse(expression, self.what)).set_axis(self.frame.index)

    def allows(self, condition: Condition, unknown: Collection[str]) -> Flags:
        """Which rows could meet a condition if nothing were known of some columns."""
        return self._truth(parse(condition, self.what), unknown)

    def has(self, name: str, code: object) -> bool:
        """Whether any row has a code in a column."""
        return bool(_among(self._column(ast.Name(name)), [code]).any())

    def _name(self, name: str) -> str:
        column = resolve(name, self.frame.columns)
        if column is None:
            hint = suggest(name, self.frame.columns, what="columns")
            text = f'names "{name}", which is no column. {hint} A code needs quotes.'
            raise refusal(self.what, text)
        return column

    def _check_spelling(self, tree: ast.expr) -> None:
        for name, codes in codes_in(tree):
            column = self.frame[self._name(name)]
            words = [fold(code) for code in codes if isinstance(code, str)]
            if not words or not is_text(column):
                continue
            values = distinct(column)[1]
            present = {fold(value): value for value in values} if len(values) < 1000 else {}
            near = [(w, v) for w in words for p, v in present.items() if is_typo(w, p)]
            if near and not present.keys() & set(words):
                text = f'tests for "{near[0][0]}", which no row has in column "{name}".'
                raise refusal(self.what, f'{text} Did you mean "{near[0][1]}"?')

    def _column(self, node: ast.Name) -> pd.Series:
        column = self.frame[self._name(node.id)].reset_index(drop=True)
        return as_text(column) if column.dtype == object else column

    def _value(self, node: ast.expr) -> pd.Series:
        if isinstance(node, ast.Name):
            column = self._column(node)
            return as_text(column) if is_text(column) else column
        if isinstance(node, ast.Constant):
            kind = "str" if isinstance(node.value, str) else float
            return pd.Series(node.value if node.value != "" else None, range(len(self.frame)), kind)
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            return self._apply(_ARITHMETIC[type(node.op)], node.left, node.right)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign = np.negative if isinstance(node.op, ast.USub) else np.positive
            return self._apply(sign, node.operand)
        if isinstance(node, ast.BoolOp | ast.Compare | ast.UnaryOp):
            return pd.Series(self._truth(node), dtype=float)
        raise unreadable(self.what, "it uses a list, brackets or a sign where none can stand")

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> pd.Series:
        with np.errstate(all="ignore"):
            return pd.Series(function(*map(self._numbers, nodes)))

    def _numbers(self, node: ast.expr) -> Array:
        values = self._value(node)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            number = _as_number(node.value)
            if np.isnan(number):
                raise refusal(self.what, f'has "{node.value}" where a number is needed.')
            return np.full(len(values), number)
        numbers, stray = as_numbers(values, self.excused)
        if stray.any():
            raise refusal(
                self.what,
                f"needs numbers, but {self._found(node, values, stray)}. "
                "Correct that, or list it under missing if it means a blank.",
            )
        return numbers

    def _found(self, node: ast.expr, values: pd.Series, rows: Flags) -> str:
        place = f" ({self.place(rows)})" if self.place else ""
        return f"column {quoted(names_in(node))} has {quoted(values[rows].unique())}{place}"

    def _call(self, node: ast.Call) -> pd.Series:
        if not isinstance(node.func, ast.Name) or node.keywords:
            raise unreadable(self.what, "brackets follow something that is not a function")
        name, arguments = node.func.id.lower(), node.args
        if name not in _ARGUMENTS and name not in _OF_MANY:
            known = suggest(name, [*_ARGUMENTS, *_OF_MANY], what="functions")
            raise refusal(self.what, f'calls "{node.func.id}", which is no function. {known}')
        if (given := len(arguments)) != _ARGUMENTS.get(name, max(given, 1)):
            needed = _ARGUMENTS.get(name, "1 or more")
            raise refusal(self.what, f"gives {name}() {given} values, and it takes {needed}.")
        if name in _OF_ONE:
            return self._apply(_OF_ONE[name], *arguments)
        if name in _OF_MANY:
            return self._apply(lambda *all_: functools.reduce(_OF_MANY[name], all_), *arguments)
        if name == "ifelse":
            yes, no = map(self._value, arguments[1:])
            if is_text(yes) or is_text(no):
                yes, no = as_text(yes), as_text(no)
            return retype(yes.where(self._truth(arguments[0]), no))
        values = self._value(arguments[0])
        if name == "blank":
            return values.isna().astype(float)
        if name == "year":
            return as_text(values).str.extract(r"((?:1[6-9]|20)\d\d)")[0].astype(float)
        part = constant(arguments[1])
        if part is None:
            raise refusal(self.what, "needs contains(column, 'text'), with the text in quotes.")
        places, words = distinct(as_text(values))
        found = [fold(label(part.value)) in fold(word) for word in words]
        return pd.Series(spread(found, places, False), dtype=float)

    def _truth(self, node: ast.expr, unknown: Collection[str] = (), wanted: bool = True) -> Flags:
        """The rows in which a test is as ``wanted``, or could be, given ``unknown`` columns."""
        if isinstance(node, ast.BoolOp):
            parts = [self._truth(part, unknown, wanted) for part in node.values]
            return (np.all if isinstance(node.op, ast.And) == wanted else np.any)(parts, axis=0)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return self._truth(node.operand, unknown, not wanted)
        if unknown and any(self._name(name) in unknown for name in names_in(node)):
            return np.ones(len(self.frame), bool)
        if isinstance(node, ast.Compare):
            pairs = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
            return np.all([self._compare(*pair) for pair in pairs], axis=0) == wanted
        values = self._value(node)
        true = _among(values, [True])
        if (other := ~true & ~_among(values, [False, None])).any():
            raise refusal(
                self.what,
                f"must be true or false, but {self._found(node, values, other)}. "
                'Compare it with something, as in "count > 0" or "status == \'dead\'".',
            )
        return true == wanted

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Flags:
        if type(sign) in _ORDERINGS:
            return _ORDERINGS[type(sign)](self._numbers(left), self._numbers(right))
        if constant(left) and isinstance(sign, ast.Eq | ast.NotEq):
            left, right = right, left
        # Columns that hold categories are compared as they are, which is much quicker.
        values = self._column(left) if isinstance(left, ast.Name) else self._value(left)
        listed = isinstance(right, ast.List | ast.Tuple) and isinstance(sign, ast.In | ast.NotIn)
        items = right.elts if listed else [right]  # type: ignore[attr-defined]
        codes = [code.value for code in map(constant, items) if code is not None]
        equal, known = _among(values, codes), values.notna().to_numpy()
        for item in items:
            if constant(item) is None:
                other = self._value(item)
                equal, known = equal | _equal(values, other), known & other.notna().to_numpy()
        return equal if isinstance(sign, ast.Eq | ast.In) else known & ~equal


def _as_number(code: str) -> float:
    """The number that a code stands for; that of a span such as 2002-2003 is its first year."""
    if span := re.fullmatch(r"(\d{4}) ?[-–/_] ?(\d{4}|\d\d)", code.strip()):
        return float(span[1])
    return float(as_numbers(pd.Series([code.strip()], dtype="str"))[0][0])


def _among(values: pd.Series, codes: list[Any]) -> Flags:
    words = {fold(code) for code in codes if isinstance(code, str)}
    numbers = [float(code) for code in codes if isinstance(code, int | float)]
    blank = None in codes or bool(words & {"", "na", "nan"}) or bool(np.isnan(numbers).any())
    if not is_text(values):
        numbers += [_as_number(word) for word in words]
        found = np.isin(as_numbers(values)[0], numbers)
        return found | values.isna().to_numpy() if blank else found
    numbers += [TRUTHS[word] for word in words & TRUTHS.keys()]
    numbers += [float(word) for word in words & {"0", "1"}]
    truths = [code for code in codes if isinstance(code, bool)]
    words |= {initial for initial, truth in _INITIALS.items() if truth in truths}
    places, kinds = distinct(values)
    folded = kinds.map(fold)
    found = folded.isin(words).to_numpy() | np.isin(as_numbers(kinds)[0], numbers)
    return spread(found, places, blank and not (folded == "na").any()).astype(bool)


def _equal(first: pd.Series, second: pd.Series) -> Flags:
    if not (is_text(first) and is_text(second)):
        return as_numbers(first)[0] == as_numbers(second)[0]
    places, words = distinct(pd.concat(map(as_text, (first, second))))
    same = spread(distinct(words.map(fold))[0], places, -1).reshape(2, -1)
    return (same[0] == same[1]) & (same[0] >= 0)
