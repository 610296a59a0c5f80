"""The outcome of one fit."""

from enum import IntEnum


class Status(IntEnum):
    """How the fit of one series, band or scene ended. The numbers are stored in files."""

    OK = 0
    EXACT_FIT = 1
    """Most of the data lie on the model exactly, so there is no noise to give errors."""
    BOUNDARY = 2
    """The estimate lies on the edge of its allowed range."""
    NOT_CONVERGED = 3
    """The iteration limit was reached."""
    TOO_FEW = 4
    """Too few observations for the model."""
    SINGULAR = 5
    """The observations cannot tell the terms apart."""
    CONSTANT = 6
    """The data do not vary."""
    NO_RELATION = 7
    """The two scenes have no usable linear relation."""
    NOT_ROBUST = 8
    """Too few observations to tell outliers from the rest, so the fit is least squares."""
    INFINITE = 9
    """The fit keeps improving as a coefficient grows, as when classes are separated."""
    INVALID = 10
    """The series holds a value that the model does not allow, such as a negative count."""
