# FORWARDER
from parshift.geometry.graphs import Points as Points
from parshift.geometry.graphs import as_coordinates as as_coordinates
from parshift.geometry.graphs import as_points as as_points
from parshift.geometry.graphs import cross as cross
