"""What runs on a node's host. It is sent through SSH, so it uses the standard library alone.

PREFIX/envs/HASH           the agent's dependencies, for one Python on one kind of machine
PREFIX/releases/HASH       the agent's code
PREFIX/nodes/HOST/NODE     one node's settings, key, log and files
"""

MODULES = (
    *("commands", "files", "fetch", "interpreter", "install"),
    *("node", "delivery", "prune", "rights", "actions"),
)
"""In the order in which the host loads them. Each may import only those before it."""
AGENTS_OWN = (
    *("setup.json", "setup.partial", "history.json", "history.partial", "deploy.lock"),
    *("agent.log", "agent.log.1", "pid", "state", "received", ".delivered.json"),
)
"""The names in a node's folder that none of the lab's `files` may take."""
