"""The two ways in which a call fails: the caller's input, or the world around it."""


class InputError(ValueError):
    """A file, flag or argument is wrong, and the message names the cause. Exit status 2."""


class RunError(RuntimeError):
    """The input was fine, but the run broke: a broker, a disk, a process. Exit status 1."""
