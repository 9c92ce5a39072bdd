"""`python -m popssm`."""

import sys

from popssm.cli import main

if __name__ == "__main__":
    sys.exit(main())
