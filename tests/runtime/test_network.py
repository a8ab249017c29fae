"""These lean on kafka-python's insides, so they are what fails if a new release changes them."""

import inspect
import socket

import pytest
from kafka import KafkaConsumer, KafkaProducer
from kafka.consumer.fetcher import Fetcher
from kafka.coordinator.base import BaseCoordinator
from kafka.errors import KafkaError
from kafka.future import Future
from kafka.net.selector import NetworkSelector
from kafka.producer.sender import Sender
from kafka.record.default_records import DefaultRecordBatch

from volstream_services.runtime import network


@pytest.mark.parametrize(
    ("owner", "texts"),
    [
        (KafkaConsumer, ["self._fetcher =", "self._coordinator ="]),
        (KafkaProducer, ["self._sender ="]),
        (Sender, ["def add_topic("]),
        (BaseCoordinator, ["def request_rejoin("]),
        (NetworkSelector, ["self._io_thread =", "def call_soon_with_future("]),
        (Fetcher, ["def _clean_done_fetch_futures(", "self._completed_fetches =", "self.PartitionRecords("]),
        (DefaultRecordBatch, ["self._buffer =", "self._pos =", "self._decompressed ="]),
    ],
)
def test_private_parts_that_we_use_are_still_there(owner, texts):
    gone = [text for text in texts if text not in inspect.getsource(owner)]
    assert not gone, f"kafka-python's {owner.__name__} has changed: adapt runtime/network.py"


@pytest.fixture
def client():
    client = network.network_client(bootstrap_servers="127.0.0.1:1")
    client._net.start()
    yield client
    client.close()


def test_call_that_is_never_answered_raises(client, monkeypatch):
    monkeypatch.setattr(network, "LONGEST_WAIT_SECONDS", 0.1)
    with pytest.raises(KafkaError, match="no answer to wait_for"):
        client._net.run(client._manager.wait_for, Future(), None)


def test_socket_gives_more_than_the_client_asks_for(client):
    with socket.create_server(("127.0.0.1", 0)) as server:
        node = type("Node", (), dict(zip(("host", "port"), server.getsockname(), strict=True)))
        transport = client._net.run(client._manager._build_transport, node)
        with server.accept()[0] as peer:
            peer.sendall(bytes(20_000))
            transport._sock.setblocking(True)
            assert len(transport._sock.recv(4096)) > 4096
        transport._sock.close()
