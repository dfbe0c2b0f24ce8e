"""The errors that a user can cause or mend. Each message names the place and the cause."""


class StreamLnetError(Exception):
    """The root of every error that stream_lnet raises on purpose."""


class InputError(StreamLnetError, ValueError):
    """Events, a file or a setting cannot be used as given."""


class FitError(StreamLnetError):
    """The estimate diverged."""


class CheckpointError(StreamLnetError):
    """Stored state is damaged, too new, or was made with incompatible settings."""


class Unavailable(StreamLnetError):
    """A service that reading needs does not answer just now. The same call may succeed later."""


class BrokerError(StreamLnetError):
    """Kafka cannot be reached, or refuses what was asked."""
