"""How hard the compiler works on a program: on small data, less, as the user waits for it."""

from functools import cache
from typing import Any, Literal

import jax
import numpy as np

Effort = Literal["least", "quick", "thorough", "full"]

# On small data XLA's calls to the YNNPACK library cost more than they save.
_THOROUGH = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Its older code generator compiles in two thirds of the time, but is slow at wide scatters.
_QUICK = {**_THOROUGH, "xla_cpu_use_fusion_emitters": False}
# This halves the time to compile again, and triples the time to run.
_LEAST = {**_QUICK, "xla_backend_optimization_level": 0}
OPTIONS: dict[Effort, Any] = {"least": _LEAST, "quick": _QUICK, "thorough": _THOROUGH, "full": {}}
_TINY_ROWS, _SMALL_ROWS = 2**11, 2**14


def for_length(tiny: Effort, small: Effort, longest: int) -> Effort:
    """For arguments whose longest axis has this length."""
    return tiny if longest <= _TINY_ROWS else small if longest <= _SMALL_ROWS else "full"


@cache
def _is_known(option: str, value: Any) -> bool:
    """Options come and go with XLA's releases."""
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(effort: Effort, platform: str) -> dict[str, Any]:
    """None for a GPU, whose code the level of optimisation would slow too."""
    wanted = OPTIONS[effort] if platform == "cpu" else {}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}
