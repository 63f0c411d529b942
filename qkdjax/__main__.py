"""`python -m qkdjax`. Define nothing here: the workers of a launcher cannot import this module."""

import sys

from qkdjax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
