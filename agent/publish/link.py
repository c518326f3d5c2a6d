"""One connection to the broker, through a paho client that is never used for a second."""

import socket
import ssl
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from tailwatch.agent.config import ConfigError
from tailwatch.agent.config.options import MqttOptions

from . import security

WINDOW = 20
"""The most messages that paho holds. Its queue is volatile, and ends at 65,535."""

Protocol = Literal["3.1.1", "5"]
_UNSUPPORTED_VERSION = 0x84
_BUSY = (0x88, 0x89)


class News(NamedTuple):
    """`refused` needs a person. `unsupported` may go away with the older protocol."""

    link: "Link"
    what: Literal["up", "down", "refused", "unsupported", "acknowledged", "denied", "message"]
    text: str = ""
    number: int = 0
    payload: bytes = b""
    retained: bool = False


class Will(NamedTuple):
    """What the broker publishes, with QoS 1, when the link dies."""

    topic: str
    payload: bytes
    retain: bool


class Link:
    """Connects in the background. Callbacks only pass `News` to `tell`, so nothing can end paho's thread."""

    def __init__(
        self, options: MqttOptions, protocol: Protocol, name: str, will: Will | None, tell: Callable[[News], None]
    ) -> None:
        self.protocol, self._options, self._tell = protocol, options, tell
        self._lock = threading.Lock()
        self._closed = self._answered = False
        self._last_error = ""
        self.window = WINDOW
        self.asked_at: float | None = None  # when the request to connect went out
        version = paho.MQTTv5 if protocol == "5" else paho.MQTTv311
        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2, name, protocol=version, reconnect_on_failure=False
        )
        client.max_inflight_messages_set(WINDOW + 1)
        client.connect_timeout = options.ack_timeout_s
        if will:
            client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        client.on_connect, client.on_disconnect, client.on_log = self._on_connect, self._on_disconnect, self._on_log
        client.on_publish, client.on_subscribe, client.on_message = (
            self._on_publish,
            self._on_subscribe,
            self._on_message,
        )
        threading.Thread(target=self._connect, name="connect", daemon=True).start()

    def _connect(self) -> None:
        options, client = self._options, self._client
        try:
            if context := security.tls_context(options):
                client.tls_set_context(context)
            if options.username:
                client.username_pw_set(options.username, security.password(options))
            client.connect(*options.address, keepalive=options.keepalive_s)
            client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
        except ConfigError as error:
            self._tell(News(self, "refused", str(error)))
        except ssl.SSLCertVerificationError as error:
            text = (
                f"the broker's certificate is not trusted ({error.verify_message}); check ca_file, host and the clock"
            )
            self._tell(News(self, "refused", text))
        except ssl.SSLError as error:
            self._tell(News(self, "refused", f"TLS failed ({error.reason}); check the port, cert_file and key_file"))
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            self._tell(News(self, "down", f"{reason}; check host, port and tls, and that the broker runs"))
        else:
            with self._lock:
                if self._closed:
                    self._drop_socket()
                else:
                    client.loop_start()
                    self.asked_at = time.monotonic()

    def publish(self, topic: str, payload: bytes, retain: bool = False, qos: int = 1) -> int | None:
        """Returns the number that the answer will bear, or `None` if the link is gone."""
        sent = self._client.publish(topic, payload, qos=qos, retain=retain)
        return sent.mid if sent.rc == paho.MQTT_ERR_SUCCESS else None

    def subscribe(self, topics: list[str]) -> int | None:
        """Ask for messages with QoS 1. Returns what `publish` does.

        With MQTT 5 a retained message is marked as such even when it is new.
        """
        how: Any = SubscribeOptions(qos=1, retainAsPublished=True) if self.protocol == "5" else 1
        return self._client.subscribe([(topic, how) for topic in topics])[1]

    def close(self, politely: bool = False) -> None:
        """End the connection. Unless it ends `politely`, the broker sends the will."""
        client = self._client
        # paho closes its wake-up sockets only when it is freed, and these references would put that off.
        client.on_connect = client.on_disconnect = client.on_log = None
        client.on_publish = client.on_subscribe = client.on_message = None
        with self._lock:
            self._closed = True
            if self.asked_at is None:
                return
        if politely:
            self._client.disconnect()
        else:
            self._drop_socket()

    def _drop_socket(self) -> None:
        if connection := self._client.socket():
            with suppress(OSError):
                # The plain method leaves TLS state to paho's thread, which wakes and closes the socket.
                socket.socket.shutdown(connection, socket.SHUT_RDWR)  # type: ignore[arg-type]

    def _on_connect(self, client: paho.Client, data: Any, flags: Any, code: ReasonCode, properties: Any) -> None:
        self._answered = True
        self.window = min(WINDOW, getattr(properties, "ReceiveMaximum", WINDOW))
        if not code.is_failure:
            self._tell(News(self, "up"))
        elif code.value == _UNSUPPORTED_VERSION:
            self._tell(News(self, "unsupported", f"the broker does not speak MQTT {self.protocol}; change protocol"))
        elif code.value in _BUSY:
            self._tell(News(self, "down", f"the broker answered: {code}"))
        else:
            self._tell(News(self, "refused", f"the broker refused the login ({code}); check username and password"))

    def _on_disconnect(self, client: paho.Client, data: Any, flags: Any, code: ReasonCode, properties: Any) -> None:
        if self._answered:
            said = f" ({code})" if flags.is_disconnect_packet_from_server else ""
            self._tell(News(self, "down", f"the connection was lost{said}"))
        elif "ALERT" in self._last_error:
            self._tell(News(self, "refused", "the broker refused this client's TLS; check cert_file and key_file"))
        else:
            self._tell(News(self, "unsupported", "the broker hung up; check port, tls, cert_file and protocol"))

    def _on_log(self, client: paho.Client, data: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._last_error = text

    def _on_publish(self, client: paho.Client, data: Any, number: int, code: ReasonCode, properties: Any) -> None:
        self._tell(News(self, "denied" if code.is_failure else "acknowledged", str(code), number))

    def _on_subscribe(self, client: paho.Client, data: Any, number: int, codes: list[ReasonCode], _: Any) -> None:
        failed = [str(code) for code in codes if code.is_failure]
        self._tell(News(self, "denied" if failed else "acknowledged", ", ".join(failed), number))

    def _on_message(self, client: paho.Client, data: Any, message: paho.MQTTMessage) -> None:
        with suppress(UnicodeError):
            self._tell(
                News(self, "message", message.topic, payload=bytes(message.payload), retained=bool(message.retain))
            )
