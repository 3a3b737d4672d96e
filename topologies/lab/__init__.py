"""The Mininet lab, sealed in network, mount and PID namespaces of its own.

`handle` is the view from outside. `__main__` makes the namespaces and `supervisor` fills them.
"""
