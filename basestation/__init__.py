"""The sending side: rounds and trials, the service that runs them, and the `testbed` command."""
