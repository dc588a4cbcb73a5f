"""Linear hypotheses about named coefficients."""

import ast
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxsemi._errors import DataError, quoted, suggestion


def linear_restrictions(
    hypothesis: str | Sequence[str] | Mapping[str, float], names: list[str]
) -> tuple[str, np.ndarray, np.ndarray]:
    """The hypothesis in words, and as matrix @ params = values."""
    if isinstance(hypothesis, Mapping):
        for name in hypothesis:
            if name not in names:
                raise DataError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
        hypothesis = [f"{name} = {value}" for name, value in hypothesis.items()]
    parts = [hypothesis] if isinstance(hypothesis, str) else [str(part) for part in hypothesis]
    text = ", ".join(part if part not in names and "=" in part else f"{part} = 0" for part in parts)
    # Names such as C(g)[T.b] are not Python names, so stand-ins replace them.
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(
        rf"`?(?<![\w.])({longest_first})(?!\w)`?", lambda m: f" _b{names.index(m[1])} ", text
    )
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
