# FORWARDER
from parshift.geometry.polygon import nested_polygon as nested_polygon
