"""`python -m basestation` is `testbed`."""

import os
import sys

if __name__ == "__main__":
    # Python has put the working folder first, where a user's signal.py would pass for its own.
    if sys.path[0] and not __file__.startswith(f"{sys.path[0]}{os.sep}basestation{os.sep}"):
        sys.path.append(sys.path.pop(0))

    from basestation.cli import main

    main()
