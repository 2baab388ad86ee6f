"""`python -m nodes` is `testbed-agent`."""

from nodes.cli import main

main()
