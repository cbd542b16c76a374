# FORWARDER
from parshift.geometry.domain import parse_box as parse_box
