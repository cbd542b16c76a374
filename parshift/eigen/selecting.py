# FORWARDER
from parshift.eigen.pairs import deciding_interval as deciding_interval
