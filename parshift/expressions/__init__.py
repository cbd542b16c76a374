"""Users' formulas. They are data: parsed against a whitelist and never run as Python."""

from parshift.expressions.parser import Expression, parse_number, split_brackets, split_list
from parshift.expressions.tree import AXES

__all__ = ["AXES", "Expression", "parse_number", "split_brackets", "split_list"]
