"""Errors whose text is meant for the user: it names the place, the cause and what to do."""


class VolstreamError(Exception):
    """The command line prints these as one message, with no traceback."""


class InputError(VolstreamError, ValueError):
    """A file, argument, setting or parameter that cannot be used."""


class FitError(VolstreamError, ValueError):
    """The quotes do not give a surface under this model."""
