# FORWARDER
from parshift.geometry.noding import Points as Points
from parshift.geometry.noding import as_coordinates as as_coordinates
from parshift.geometry.noding import as_points as as_points
from parshift.geometry.noding import cross as cross
