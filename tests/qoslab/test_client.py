"""The public client, against the API of an in-memory cluster."""

import socket
from contextlib import suppress
from datetime import datetime, timezone

import pytest

from qoslab import Client, InputError, QoslabError
from tests.support.backend import ACCESS, TOKENS, Backend
from tests.support.cli import qoslab
from tests.support.served import served


@pytest.fixture
def backend():
    return Backend()


@pytest.fixture
def client(backend):
    with served(backend) as port:
        yield Client(f"http://127.0.0.1:{port}")


def test_a_reservation_is_made_resized_listed_and_released(client):
    made = client.reserve("A", "L", "2 Mbit/s", traffic_class="af4", match="udp:5004", priority=3)
    assert (made.admitted, made.path[0], made.path[-1]) == (True, "A", "L")
    assert (made.traffic_class, made.match, made.priority) == ("af4", "udp:5004", 3)
    assert client.resize(made.id, "3M").admitted
    assert [(held.id, held.rate_bps) for held in client.reservations()] == [(made.id, 3_000_000)]
    client.release(made.id)
    assert client.reservations() == []


def test_bounds_and_times_arrive_in_their_units(client):
    later = client.reserve("A", "L", "1M", start="90s", duration="2min", max_delay="0.02s")
    assert (later.end_at_s - later.start_at_s, later.max_delay_ms) == (120, 20)
    when = datetime(2100, 1, 1, tzinfo=timezone.utc)
    assert client.reserve("B", "C", "1k", start=when).start_at_s == when.timestamp()
    assert client.reserve("A", "B", "1k", max_loss="1%").max_loss == 0.01


def test_a_dry_run_books_nothing_a_key_books_once_and_a_call_both_ways(client):
    assert client.reserve("A", "L", "1M", dry_run=True).admitted
    assert client.reservations() == []
    first, again = (client.reserve("A", "B", "1M", two_way=True, idempotency_key="k") for _ in "12")
    assert first.id == again.id
    assert {held.id for held in client.reservations()} == {first.id, first.pair}


def test_a_rejection_is_an_answer(client):
    answer = client.reserve("A", "L", "7M")
    assert (answer.admitted, answer.max_rate_bps) == (False, 6_000_000)


def test_a_broker_that_is_away_is_not_taken_for_a_rejection(client, backend):
    backend.cluster.crash(1)
    with pytest.raises(QoslabError, match="cannot decide it now"):
        client.reserve("A", "L", "1M")
    with pytest.raises(QoslabError, match="area 1 is unreachable"):
        client.reservations()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"rate": 2}, "rate: '2' has no unit"),
        ({"dst": "h99"}, "dst: unknown host 'h99'"),
        ({"duration": 30}, "duration: '30' needs a unit"),
        ({"max_loss": 0.1}, "max_loss: '0.1' needs a percent sign"),
        ({"priority": 8}, "priority: '8' is not a priority"),
        ({"traffic_class": "gold"}, "choose from ef"),
        ({"idempotency_key": "clé\n"}, "idempotency_key: "),
    ],
)
def test_bad_input_names_the_argument(client, arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        client.reserve(**{"src": "A", "dst": "L", "rate": "1M"} | arguments)


def test_an_answer_in_place_of_its_id_is_explained(client):
    with pytest.raises(TypeError, match=r"answer\.id"):
        client.release(client.reserve("A", "L", "1M"))


def test_the_token_comes_from_the_environment_unless_it_is_given(monkeypatch):
    monkeypatch.setenv("QOSLAB_TOKEN", TOKENS["acme"])
    with served(Backend(), ACCESS) as port:
        url = f"http://127.0.0.1:{port}"
        assert Client(url).reserve("A", "B", "1k").tenant == "acme"
        assert Client(url, token=ACCESS.token).reserve("B", "A", "1k").tenant is None


def lose_answers(monkeypatch, backend, times):
    """The broker does what it is asked, and then its connection breaks. Returns what it decided."""
    decided, call, accept, accepted = [], backend.call, socket.socket.accept, []

    def accepting(listener):
        accepted.append(connection := accept(listener))
        return connection

    def breaking(*actions):
        decided.extend(results := call(*actions))
        for sock, _ in accepted if len(decided) <= times else ():
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        return results

    monkeypatch.setattr(socket.socket, "accept", accepting)
    backend.call = breaking
    return decided


@pytest.mark.parametrize("user", ["Client", "command line"])
def test_a_request_whose_answer_is_lost_is_repeated_and_reserves_once(monkeypatch, backend, user):
    decided = lose_answers(monkeypatch, backend, times=2)
    with served(backend) as port:
        url = f"http://127.0.0.1:{port}"
        if user == "Client":
            assert Client(url).reserve("A", "L", "1M", two_way=True).admitted
        else:
            qoslab("reserve", "A", "L", "--rate", "1M", "--two-way", "--api", url)
    assert len(decided) == 3 and len(backend.cluster.listed()) == 2


def test_repeating_has_a_limit_and_says_that_the_request_may_stand(monkeypatch, backend):
    monkeypatch.setattr("controller.api.client.REPEAT_FOR_S", 0.3)
    lose_answers(monkeypatch, backend, times=1000)
    with served(backend) as port, pytest.raises(QoslabError, match="may have admitted"):
        Client(f"http://127.0.0.1:{port}").reserve("A", "L", "1M")


def test_a_request_that_reached_no_broker_is_in_no_doubt():
    with socket.socket() as closed, pytest.raises(QoslabError, match=r"refused$"):
        closed.bind(("127.0.0.1", 0))
        Client(f"http://127.0.0.1:{closed.getsockname()[1]}").reserve("A", "L", "1M")


def test_a_request_is_repeated_if_its_head_end_dies_before_it_answers(client, backend):
    cluster, result = backend.cluster, backend.cluster.result

    def crashing(future):
        cluster.result = result
        while not any(kind == "Reservation" for kind, _ in cluster.disks[1]):
            cluster.deliver(cluster.pending[0])
        cluster.crash(1)
        cluster.start(1)
        return result(future)

    cluster.result = crashing
    made = client.reserve("A", "L", "1M")
    assert [held.id for held in client.reservations()] == [made.id]


def test_each_request_has_a_key_of_its_own(client):
    client.reserve("A", "L", "1M")
    with pytest.raises(InputError, match="already reserved"):
        client.reserve("A", "L", "1M")
