"""Telling a subclass that changes nothing from one with code of its own."""


def behaves_as(kind: type, parent: type) -> bool:
    """Whether `kind` is `parent`, or a subclass that neither adds nor replaces any method or property."""
    if not issubclass(kind, parent):
        return False
    added = (each for each in kind.__mro__ if each not in parent.__mro__)
    members = (item for each in added for item in vars(each).items())
    return not any(hasattr(member, "__get__") for name, member in members if name not in ("__dict__", "__weakref__"))
