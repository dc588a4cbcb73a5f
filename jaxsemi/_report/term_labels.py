"""A formula's terms as a paper would name them."""

import ast
import re
from collections.abc import Collection, Mapping

_POWERS = {2: "squared", 3: "cubed"}
_RESCALED = {"scale": "standardised", "standardize": "standardised", "center": "centred"}
_BASES = {"poly": "polynomial", **dict.fromkeys(("bs", "cr", "cs", "cc"), "spline")}
_LEVEL = re.compile(r"\[(?:[TSDH]\.)?(.*?)\](?=:|$)", re.DOTALL)


def _factors(term: str) -> list[tuple[str, str | None]]:
    """Each one's code and level. They are parted by colons that are in no bracket or quotation."""
    found: list[tuple[str, str | None]] = []
    start, place, depth, quote = 0, 0, 0, ""
    while place < len(term):
        char, is_outside = term[place], not (depth or quote)
        level = _LEVEL.match(term, place) if is_outside else None
        if level or (is_outside and char == ":"):
            found.append((term[start:place], level and level[1]))
            start = place = (level.end() if level else place) + 1
            continue
        if quote or char in "`'\"":
            quote = "" if char == quote else quote or char
        else:
            depth += (char in "([{") - (char in ")]}")
        place += 1
    return found + [(term[start:], None)] * (start < len(term))


class _Plain(ast.NodeTransformer):
    """Without I(), C() and the names of modules."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("I" | "C"), [inner, *_]):
                return inner
            case ast.Call(ast.Attribute(ast.Name("np" | "numpy" | "jnp"), name)):
                node.func = ast.Name(name)
        return node


def _in_words(node: ast.expr) -> str:
    match node:
        case ast.BinOp(ast.Name() | ast.Call() as base, ast.Pow(), ast.Constant(int(power))) if (
            power in _POWERS
        ):
            return f"{_in_words(base)} {_POWERS[power]}"
        case ast.Call(ast.Name(name), [inner]) if name in _RESCALED:
            return f"{_in_words(inner)}, {_RESCALED[name]}"
        case ast.Call(ast.Name(name), [inner, *_]) if name in _BASES:
            return f"{_in_words(inner)}, {_BASES[name]} term"
    text = ast.unparse(node)
    for code, sign in ((" ** ", "^"), (" * ", " \N{MULTIPLICATION SIGN} "), (" == ", " = ")):
        text = text.replace(code, sign)
    return text


def _expression(code: str, labels: Mapping[str, str]) -> str:
    names: list[str] = []

    def placeholder(name: str) -> str:
        names.append(labels.get(name, name))
        return f"_{len(names) - 1}_"

    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", lambda m: placeholder(m[1]), code), mode="eval")
    except (SyntaxError, ValueError):
        return code
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in labels:
            node.id = placeholder(node.id)
    text = _in_words(_Plain().visit(tree.body))
    return re.sub(
        r"\b_(\d+)_\b", lambda m: names[int(m[1])] if int(m[1]) < len(names) else m[0], text
    )


def _factor(
    code: str, level: str | None, labels: Mapping[str, str], variables: Collection[str]
) -> str:
    for whole in (f"{code}[T.{level}]", f"{code}[{level}]"):
        if whole in labels:
            return labels[whole]
    is_name = code in labels or code in variables
    name = labels.get(code, code) if is_name else _expression(code, labels)
    if level is None or level == "True":
        return name
    return f"{name} {level}" if name.endswith(" term") else f"{name}: {level}"


def term_label(term: str, labels: Mapping[str, str], variables: Collection[str]) -> str:
    """`labels` may name the whole term or its variables. The `variables` are never read as code."""
    if term in labels or term in variables:
        return labels.get(term, term)
    prefix, colon, rest = term.partition(": ")
    if colon and re.fullmatch(r"[\w ]+", prefix):  # a part of the model, as in "log sd: age"
        return f"{labels.get(prefix, prefix)}: {term_label(rest, labels, variables)}"
    factors = (_factor(*factor, labels, variables) for factor in _factors(term))
    return " \N{MULTIPLICATION SIGN} ".join(factors)
