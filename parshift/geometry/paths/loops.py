# FORWARDER
from parshift.geometry.drawings import bounded_domain as bounded_domain
