"""The base of the objects whose methods every fit calls many times from Python."""

import equinox as eqx


class Module(eqx.Module):
    """An equinox module with ordinary methods. Equinox makes each bound method a module too, at 0.1 ms a call."""

    __getattribute__ = object.__getattribute__
