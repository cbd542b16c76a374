# FORWARDER
from parshift.geometry.conditions import from_expression as from_expression
from parshift.geometry.conditions import level_of as level_of
