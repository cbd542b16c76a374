# FORWARDER
from parshift.geometry.named import Radial as Radial
