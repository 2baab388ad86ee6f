"""`python -m basestation` is `testbed`."""

from basestation.cli import main

if __name__ == "__main__":
    main()
