"""The library's errors. Each message names the cause and the cure."""


class Error(Exception):
    """Bad usage or bad input, and the base of the others."""


class OptionError(Error, ValueError):
    """An option that is unknown, missing or out of range."""


class ShapeError(Error, ValueError):
    """Sizes that do not fit together."""


class FileError(Error, OSError):
    """A file that is missing, damaged or past a limit."""


class RunError(Error, RuntimeError):
    """Good input that could not be carried through, as on a full disk."""


class TranslationError(Error, ValueError):
    """A torch model, or a part of one, that has no equal in the library."""
