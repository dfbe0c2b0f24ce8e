"""Where the brokers are, how to log in, and why a connection fails."""

import asyncio
import os
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient
from aiokafka.conn import collect_hosts, create_conn

from stream_lnet.errors import BrokerError, InputError
from stream_lnet.messages.text import quoted

SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
CONNECT_SECONDS = 10  # a healthy broker answers in milliseconds; a person waits about this long
STOP_SECONDS = 2  # aiokafka's stop() waits for ever while the broker is down
_REMEDIES = {
    errors.TopicAuthorizationFailedError: "grant Read on the input and state topics, and Write on the outputs",
    errors.GroupAuthorizationFailedError: "grant Read on the group",
    errors.TransactionalIdAuthorizationFailed: "grant Write on transactional ids that start with stream-lnet.",
    errors.ClusterAuthorizationFailedError: "grant IdempotentWrite on the cluster",
    errors.MessageSizeTooLargeError: "the output topics need a max.message.bytes of at least 1 MB",
    errors.InvalidTransactionTimeout: "the brokers need a transaction.max.timeout.ms of at least two minutes",
    errors.IncompatibleBrokerVersion: "the brokers are too old",
}
_ADDRESS = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?")


@dataclass(frozen=True)
class Connection:
    """The brokers and the credentials. A password left at None is taken from the environment."""

    brokers: str
    tls: bool = False
    tls_ca: Path | str | None = None
    tls_cert: Path | str | None = None
    tls_key: Path | str | None = None
    tls_key_password: str | None = field(default=None, repr=False)
    sasl_mechanism: str | None = None
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for address in self._addresses:
            if "@" in address:  # what precedes it may be a password, so it is not cited
                raise InputError("--brokers takes no credentials: use --sasl-username and STREAM_LNET_SASL_PASSWORD")
            match = _ADDRESS.fullmatch(address)
            if not match or int(match["port"] or 0) > 65535:
                raise InputError(f"--brokers holds {quoted(address)}: write HOST:PORT, with commas between several")

    @cached_property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that every aiokafka client takes."""
        context, login = self._tls_context(), self._login()
        return {
            "bootstrap_servers": self._addresses,
            "client_id": "stream-lnet",
            "security_protocol": ("SASL_" if login else "") + ("SSL" if context else "PLAINTEXT"),
            "ssl_context": context,
            **login,
        }

    async def check(self) -> None:
        """Raise a BrokerError with the cause unless some broker lets us in. aiokafka's own error names no cause."""
        options = {name: value for name, value in self.options.items() if name != "bootstrap_servers"}
        causes = []
        for host, port, _ in collect_hosts(self._addresses, randomize=False):
            try:
                await (await create_conn(host, port, request_timeout_ms=CONNECT_SECONDS * 1000, **options)).close()
                return
            except (OSError, ValueError, errors.KafkaError) as error:
                causes.append(f"{host}:{port}: {self._cause(error)}")
        raise BrokerError("cannot connect to Kafka at " + "; ".join(causes))

    @property
    def _addresses(self) -> list[str]:
        return [address.strip() for address in self.brokers.split(",")]

    def _tls_context(self) -> ssl.SSLContext | None:
        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        if not (self.tls or self.tls_ca or self.tls_cert):
            return None
        try:
            context = ssl.create_default_context(cafile=self.tls_ca)
        except OSError as error:
            raise InputError(f"--tls-ca {self.tls_ca} is no readable PEM certificate: {error.strerror}") from None
        if self.tls_cert:
            # With no password at all, OpenSSL would stop to ask for one at the terminal.
            password = self.tls_key_password or os.environ.get("STREAM_LNET_TLS_KEY_PASSWORD", "")
            try:
                context.load_cert_chain(self.tls_cert, self.tls_key, lambda: password)
            except OSError as error:
                raise InputError(
                    f"--tls-cert {self.tls_cert} and its key cannot be loaded ({error.strerror}): both must be PEM "
                    "files, and an encrypted key needs STREAM_LNET_TLS_KEY_PASSWORD or --tls-key-password-file"
                ) from None
        return context

    def _login(self) -> dict[str, str]:
        if not (self.sasl_mechanism or self.sasl_username):
            return {}
        mechanism = (self.sasl_mechanism or "").upper()
        if mechanism not in SASL_MECHANISMS:
            raise InputError(f"--sasl-mechanism should be one of {', '.join(SASL_MECHANISMS)}")
        password = self.sasl_password or os.environ.get("STREAM_LNET_SASL_PASSWORD")
        if not (self.sasl_username and password):
            raise InputError("SASL needs --sasl-username, and STREAM_LNET_SASL_PASSWORD or --sasl-password-file")
        return {"sasl_mechanism": mechanism, "sasl_plain_username": self.sasl_username, "sasl_plain_password": password}

    def _cause(self, error: Exception) -> str:
        if isinstance(error, errors.SaslAuthenticationFailed):
            return f"the broker refused the password of user {quoted(self.sasl_username)}, or does not know the user"
        if isinstance(error, errors.UnsupportedSaslMechanismError):
            return f"the broker does not offer {self.sasl_mechanism}; choose another --sasl-mechanism"
        if isinstance(error, errors.IllegalSaslStateError):
            return "this port takes no SASL login; leave out the --sasl flags"
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"the broker's certificate is not trusted ({error.verify_message}); name its authority in --tls-ca"
        if isinstance(error, TimeoutError):
            return f"no answer within {CONNECT_SECONDS} s"
        if isinstance(error, ConnectionRefusedError):
            return "connection refused; is the broker running?"
        if isinstance(error, OSError) and not isinstance(error, ssl.SSLError | ConnectionResetError):
            return error.strerror or str(error)
        if self.options["ssl_context"] is None:
            return "the connection was closed; does this port need --tls, or is it not Kafka?"
        return "the TLS handshake failed; does this port speak TLS, and does it need --tls-cert and --tls-key?"


def describe(error: BaseException) -> str:
    """A client's error in one line."""
    return "no answer in time" if isinstance(error, TimeoutError) else str(_unwrapped(error))


def raise_if_lasting(error: BaseException) -> None:
    """Raise a BrokerError if no retry can mend this error of a client."""
    if remedy := _REMEDIES.get(type(_unwrapped(error))):
        raise BrokerError(f"Kafka refuses: {describe(error)}; {remedy}") from error


def _unwrapped(error: BaseException) -> BaseException:
    """aiokafka wraps what its background tasks raise in a bare KafkaError."""
    return _unwrapped(error.__cause__) if type(error) is errors.KafkaError and error.__cause__ else error


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """Start an aiokafka client of any kind, and end it in bounded time whatever the state of the broker."""
    try:
        await (client.bootstrap() if isinstance(client, AIOKafkaClient) else client.start())
        yield client
    finally:
        stop = client.close if isinstance(client, AIOKafkaClient | AIOKafkaAdminClient) else client.stop
        stopping = asyncio.ensure_future(stop())
        await asyncio.wait([stopping], timeout=STOP_SECONDS)
        if not stopping.done() or stopping.cancelled() or stopping.exception():
            await _abandon(client, stopping)


async def _abandon(client: Any, stopping: asyncio.Future) -> None:
    """Do what a failed stop() left undone. aiokafka has no public way to do it."""
    stopping.cancel()
    if isinstance(client, AIOKafkaProducer):
        sender = client._sender.sender_task
        while sender and not sender.done():  # it answers the first cancellation by waiting for its requests
            sender.cancel()
            await asyncio.sleep(0.01)
    with suppress(Exception):
        async with asyncio.timeout(STOP_SECONDS):
            await (getattr(client, "client", None) or getattr(client, "_client", client)).close()
