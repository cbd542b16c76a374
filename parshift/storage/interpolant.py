# FORWARDER
from parshift.storage.samples import Interpolant as Interpolant
