"""Linear hypotheses about named coefficients."""

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsemi._errors import DataError, quoted, suggestion


def _any_spacing(name: str) -> str:
    """A pattern for the name as a formula may spell it: I(x**2) for I(x ** 2)."""
    term, bracket, level = name.partition("[T.")
    tokens = re.findall(r"[\w.]+|\S", term) if "(" in term else [term]
    escaped = ("['\"]" if token in "'\"" else re.escape(token) for token in tokens)
    return r"\s*".join(escaped) + re.escape(bracket + level)


def _compact(name: str) -> str:
    return re.sub(r"[\s`]", "", name).replace('"', "'")


def _expanded(part: str, names: list[str], terms: Mapping[str, list[str]]) -> list[str]:
    """Its equations, with one for each coefficient of a term that is said to be zero."""
    if part in names:
        return [part]
    pieces, depth, start = [], 0, 0
    for place, sign in enumerate(part + ","):
        depth += (sign in "([") - (sign in ")]")
        if sign == "," and (depth <= 0 or place == len(part)):
            pieces.append(part[start:place].strip())
            start = place + 1
    found = [terms.get(_compact(piece).removesuffix("=0")) for piece in pieces]
    if not any(found):
        return [part]
    return [e for piece, own in zip(pieces, found, strict=True) for e in own or [piece]]


def linear_restrictions(
    hypothesis: str | Sequence[str] | Mapping[str, float], names: list[str]
) -> tuple[str, np.ndarray, np.ndarray]:
    """The hypothesis in words, and as matrix @ params = values.

    A term with several coefficients, such as a category, stands for all of them being zero.
    """
    if isinstance(hypothesis, Mapping):
        for name in hypothesis:
            if _compact(str(name)) not in map(_compact, names):
                raise DataError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
        hypothesis = [f"{name} = {value}" for name, value in hypothesis.items()]
    parts = [hypothesis] if isinstance(hypothesis, str) else [str(part) for part in hypothesis]
    known = {_compact(term): columns for term, columns in _columns_by_term(names).items()}
    known |= {_compact(name): [name] for name in names}
    parts = [piece for part in parts for piece in _expanded(part, names, known)]
    text = ", ".join(part if part not in names and "=" in part else f"{part} = 0" for part in parts)
    # Names such as C(g)[T.b] are not Python names, so stand-ins replace them.
    ordered = sorted(names, key=len, reverse=True)
    spellings = "|".join(f"({_any_spacing(name)})" for name in ordered)

    def stand_in(match: re.Match[str]) -> str:
        assert match.lastindex is not None
        return f" _b{names.index(ordered[match.lastindex - 1])} "

    plain = re.sub(rf"`?(?<![\w.])(?:{spellings})(?!\w)`?", stand_in, text)
    try:
        equations = [(e if "=" in e else f"{e} = 0").split("=") for e in plain.split(",")]
        rows = np.array(
            [
                _affine(ast.parse(f"({left}) - ({right})", mode="eval").body, len(names))
                for left, right in equations
            ]
        )
    except (SyntaxError, ValueError) as error:
        raise DataError(
            f"The hypothesis {text!r} cannot be read. Write linear equations such as "
            f"'a = 0, b = 2 * c' in the coefficients {quoted(names, 12)}, or pass a function."
        ) from error
    return text, rows[:, :-1], -rows[:, -1]


def _affine(node: ast.expr, count: int) -> np.ndarray:
    """An expression's coefficient on each name, then its constant."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return np.append(np.zeros(count), value)
        case ast.Name(id=name) if re.fullmatch(r"_b\d+", name):
            return np.eye(1, count + 1, int(name[2:]))[0]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _affine(operand, count) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            a, b = _affine(left, count), _affine(right, count)
            if isinstance(op, ast.Add | ast.Sub):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise ValueError("not linear")


def _columns_by_term(names: list[str]) -> dict[str, list[str]]:
    """The coefficients of each term that has levels or several columns, as C(g) or g:x has."""
    found: dict[str, list[str]] = {}
    for name in names:
        term = re.sub(r"\[(T\.)?[^:]*\](?=:|$)|\[T\..*\]$", "", name)
        bare = re.sub(r"\bC\((\w+)[^:]*\)", r"\1", term)
        for spelling in {term, bare, f"C({bare})"} if term != name else ():
            found.setdefault(spelling, []).append(name)
    return found
