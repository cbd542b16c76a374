# FORWARDER
from parshift.discretization.scheme import domain_warnings as domain_warnings
