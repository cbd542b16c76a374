# FORWARDER
from parshift.geometry.polygon import Polygon as Polygon
