"""Users' formulas. They are data: parsed against a whitelist and never run as Python."""

from parshift.expressions.expression import Expression, parse_number, split_list

__all__ = ["Expression", "parse_number", "split_list"]
