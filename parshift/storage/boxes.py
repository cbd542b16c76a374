# FORWARDER
from parshift.storage.fields import Box as Box
