# FORWARDER
from parshift.results.spectrum import Check as Check
