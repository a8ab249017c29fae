"""These lean on kafka-python's insides, so they are what fails if a new release changes them."""

import socket

import pytest
from kafka.errors import KafkaError
from kafka.future import Future

from volstream_services.runtime import network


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
