# FORWARDER
from parshift.splines.spec import DEGREES as DEGREES
from parshift.splines.spec import Region as Region
from parshift.splines.spec import SplineSpec as SplineDesign  # noqa
from parshift.splines.spec import plain_mesh as plain_mesh
from parshift.splines.spec import trace as trace
