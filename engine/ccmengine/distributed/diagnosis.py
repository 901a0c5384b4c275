"""Why a scheduler could not be joined. Dask reports most TLS mistakes as a time-out."""

import socket
import ssl
from contextlib import suppress
from pathlib import Path

from distributed.comm.addressing import get_address_host_port, parse_address, parse_host_port
from distributed.security import Security

from ccmengine.core.errors import CcmError, InputError, ResourceError

_PROBE_SECONDS = 3.0
_SETTINGS = "DASK_DISTRIBUTED__COMM__TLS__"


def check_address(address: str) -> None:
    """Before a client is made: one that fails half-way can stall the next when it is collected."""
    try:
        get_address_host_port(address)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise _refusal(
            f"scheduler must be an address such as tcp://HOST:8786, not {address!r} ({error})"
        ) from error


def client_security(address: str) -> Security:
    """Dask's settings for this process, checked against the address."""
    try:
        security = Security()
    except (ValueError, TypeError) as error:
        raise _refusal(f"Dask's TLS settings are wrong: {error}") from error
    files = {
        "CA_FILE": security.tls_ca_file,
        "CLIENT__CERT": security.tls_client_cert,
        "CLIENT__KEY": security.tls_client_key,  # the certificate's file may hold it
    }
    is_tls = address.startswith(("tls://", "wss://"))
    if security.require_encryption and not is_tls:
        raise _refusal(
            f"TLS is required by Dask's settings, so the scheduler must be tls://HOST:PORT, not {address}"
        )
    for name, file in files.items():
        if is_tls and not file and name != "CLIENT__KEY":
            raise _refusal(f"TLS needs certificates, and {_SETTINGS}{name} is not set")
        if file and "\n" not in file:  # Dask also takes the text itself
            try:
                Path(file).read_bytes()
            except OSError as error:
                raise _refusal(f"TLS cannot read {file}, its {name}: {error.strerror}") from error
    try:
        security.get_connection_args("client")
    except (OSError, ValueError) as error:
        raise _refusal(f"TLS cannot use its certificates and key: {_reason(error)}") from error
    return security


def failure_to_join(address: str, security: Security, seconds: float) -> CcmError:
    """Tries the same address once more, without Dask in between."""
    with suppress(OSError, ValueError):
        scheme, location = parse_address(address)
        if scheme in ("tcp", "tls"):
            with socket.create_connection(parse_host_port(location), _PROBE_SECONDS) as plain:
                context = security.get_connection_args("client")["ssl_context"]
                if scheme == "tls" and (reason := _tls_failure(plain, context)):
                    return ResourceError(f"TLS with the scheduler at {address} failed: {reason}")
                if scheme == "tcp" and _speaks_tls(plain):
                    return ResourceError(
                        f"TLS is required by the scheduler at {address}: use tls://{location}"
                    )
    return ResourceError(f"no Dask scheduler answered at {address} within {seconds:g} s")


def _tls_failure(plain: socket.socket, context: ssl.SSLContext) -> str:
    try:
        secure = context.wrap_socket(plain)
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted here ({error.verify_message}); check {_SETTINGS}CA_FILE"
    except (ssl.SSLError, ConnectionError) as error:
        if getattr(error, "reason", "") in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
            return "it does not use TLS; give its address as tcp://"
        return f"{_reason(error)}; check {_SETTINGS}CLIENT__CERT, and that the scheduler uses TLS"
    # In TLS 1.3 a server judges the client after the handshake. A scheduler that is content speaks first.
    with secure, suppress(ssl.SSLError, ConnectionError):
        if secure.recv(1):
            return ""
    return f"it refused this client's certificate; check {_SETTINGS}CLIENT__CERT"


def _speaks_tls(plain: socket.socket) -> bool:
    """Any certificate at all shows it, so none is trusted."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).wrap_socket(plain, server_hostname="scheduler").close()
    except ssl.SSLCertVerificationError:
        return True
    return False


def _reason(error: Exception) -> str:
    return (getattr(error, "reason", None) or str(error)).replace("_", " ").lower()


def _refusal(message: str) -> InputError:
    return InputError(message, key="scheduler")
