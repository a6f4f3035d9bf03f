"""`python -m asynppg`."""

import sys

from asynppg.cli import main

if __name__ == "__main__":
    sys.exit(main())
