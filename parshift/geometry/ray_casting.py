# FORWARDER
from parshift.geometry.surface import cast_rays as cast_rays
