"""Compiling the library's programs, and keeping them between runs."""

from jaxsemi._compile.programs import Program, program
from jaxsemi._compile.row_programs import StaysOnHostError, over_rows
from jaxsemi._compile.store import enable_cache
from jaxsemi._compile.waiting import followed_by

__all__ = ["Program", "StaysOnHostError", "enable_cache", "followed_by", "over_rows", "program"]
