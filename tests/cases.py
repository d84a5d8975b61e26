import pytest


def cases(quick, thorough):
    """Parameters, of which the `thorough` ones run only on request."""
    return [*quick, *(pytest.param(case, marks=pytest.mark.thorough) for case in thorough)]
