"""Reading a formula's text, written as in R or as in Python. Nothing in it is ever executed."""

import ast
import re
from collections.abc import Iterator

from jaxcop.errors import InputError

_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.]))
    |(?P<name>`[^`]*`|[\w.]+)
    |%in%|!=|&&|\|\||\S""",
    re.VERBOSE,
)
# R's operators bind as these do, and not as Python's own ^, & and | do.
_AS_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}


def split(formula: str, is_legacy: bool = False) -> tuple[str, list[ast.expr]]:
    """A formula's right side with its factors called `f0`, `f1`, ..., and the factors.

    `a * log(b)` gives `f0 * f1`. A factor's names keep their backticks, if they had any.
    With `is_legacy`, `%in%` binds as loosely as a comparison.
    """
    tokens = _TOKEN.finditer(formula)
    algebra: list[str] = []
    factors: dict[str, tuple[str, ast.expr]] = {}
    for token in tokens:
        is_call = token["name"] and formula[token.end() :].lstrip().startswith("(")
        if token[0] == "~":
            algebra.clear()
        elif is_call or token[0] == "{":
            parts = [token, *_through_bracket(tokens, 0)] if is_call else _through_bracket(tokens, 1)[:-1]
            tree = _tree(parts, formula, is_legacy)
            algebra.append(factors.setdefault(ast.unparse(tree), (f"f{len(factors)}", tree))[0])
        elif token["name"]:
            if token[0] == ".":
                raise InputError(f"In the formula {formula!r}, name the covariates in place of the dot.")
            name = ast.Name(token[0].strip("`"))
            algebra.append(factors.setdefault(f"`{name.id}`", (f"f{len(factors)}", name))[0])
        elif token[0] in "`'\"":
            raise InputError(f"Cannot read the formula {formula!r}: a {token[0]} is not closed.")
        else:
            algebra.append(token[0])
    return " ".join(algebra).replace("* *", "**"), [tree for _, tree in factors.values()]


def _through_bracket(tokens: Iterator[re.Match[str]], depth: int) -> list[re.Match[str]]:
    taken = []
    for token in tokens:
        taken.append(token)
        depth += (token[0] in "({") - (token[0] in ")}")
        if depth == 0:
            break
    return taken


def _tree(tokens: list[re.Match[str]], formula: str, is_legacy: bool) -> ast.expr:
    """Each name is parsed under an alias, so that it may hold any character or be a word of Python's."""
    names: dict[str, str] = {}
    # Python's @ stands in for %in%, so a user's own @ becomes a character that cannot be parsed.
    words = _AS_PYTHON | _CONSTANTS | {"%in%": "in" if is_legacy else "@", "@": "?"}
    text = ""
    for before, token in zip([None, *tokens], tokens, strict=False):
        word = words.get(token[0])
        if word is None and token["name"]:
            names[word := f"n{len(names)}"] = token[0]
        is_apart = before is not None and before.end() < token.start()
        text += " " * is_apart + (token[0] if word is None else f" {word} ")
    try:
        tree = _Membership().visit(ast.parse(text.strip().replace("\n", " "), mode="eval").body)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names[node.id]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = names[node.arg]
        ast.unparse(tree)
    except (SyntaxError, ValueError, KeyError, RecursionError, MemoryError):
        shown = formula[tokens[0].start() : tokens[-1].end()] if tokens else "{}"
        raise InputError(f"Cannot read the formula {formula!r}: {shown!r} is not a whole expression.") from None
    return tree


class _Membership(ast.NodeTransformer):
    """Turns each `@` into a test of membership that binds as R's `%in%` does: above `*` and `/`, below a sign."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        # A bracket around the left side makes it start later than the whole.
        is_bracketed = node.left.col_offset > node.col_offset
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        left = node.left
        if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div) and not is_bracketed:
            return ast.BinOp(left.left, left.op, ast.Compare(left.right, [ast.In()], [node.right]))
        return ast.Compare(left, [ast.In()], [node.right])
