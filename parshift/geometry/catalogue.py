# FORWARDER
from parshift.geometry.named import SHAPES as SHAPES
from parshift.geometry.named import named_shape as named_shape
from parshift.geometry.named import shape_name as shape_name
