"""Pickles of format 1 begin by naming a module below this one. `_stored` supplies them all."""

from jaxsemi._stored.format1_names import register

register()
