# FORWARDER
from parshift.stencil.scheme import FiniteDifferences as FiniteVolumes  # noqa
