"""Conditions and formulas as trees. Python's parser builds them; nothing here runs them."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesdemog.core.arguments import Name, refusal, several
from bayesdemog.core.errors import InputError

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
            items = map(
                constant, right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
            )
            found.append((node.left.id, [item.value for item in items if item is not None]))
    return found


def condition_words(condition: object) -> str:
    """A condition as a user would say it."""
    if not isinstance(condition, Mapping):
        return str(condition)
    return " and ".join(
        f"{column} is {' or '.join(map(str, several(value)))}"
        for column, value in condition.items()
    )
