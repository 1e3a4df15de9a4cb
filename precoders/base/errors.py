"""The error raised for input that a user can correct."""


class InputError(ValueError):
    """A setting, tensor or file that cannot be used. The message gives the cause and the remedy."""


class SettingError(InputError):
    """An `InputError` whose message starts with an argument's name.

    The harness puts the argument's place in the config in front, as in `mismatch.rho must ...`.
    """


def require(condition: bool, name: str, value: object, expected: str) -> None:
    """Refuse the setting `name` unless `condition` holds."""
    if not condition:
        raise SettingError(f"{name} must be {expected}, got {value!r}")
