"""`python -m parshift` is the `parshift` command."""

import sys

from parshift.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
