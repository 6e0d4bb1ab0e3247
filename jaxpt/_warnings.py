"""The kinds of warning, so that users can filter them or make them errors."""


class JaxptWarning(UserWarning):
    """The base of all of jaxpt's warnings."""


class UnreliableWarning(JaxptWarning):
    """An estimate or its error may be wrong: the run was too short, or its ladder too poor."""


class FlowWarning(UnreliableWarning):
    """The feedback method had too little to go on."""


class ShortSearchWarning(JaxptWarning):
    """A limit ended the search before it had really begun."""


class InfeasibleWarning(JaxptWarning):
    """The best state that was found breaks a constraint."""


class FileWarning(JaxptWarning):
    """A file was read on a guess, or could not be stored or protected as usual."""


class SpeedWarning(JaxptWarning):
    """The work goes on, but more slowly than it could."""
