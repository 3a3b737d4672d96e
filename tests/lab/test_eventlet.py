"""The same apps on os-ken 4's green threads."""

from tests.support.hubs import running_on
from tests.support.stalls import attempts, check_loss


def test_a_reservation_holds_under_a_flood():
    with running_on("eventlet", "hbb-example") as lab:
        path = lab.reserve("A", "L", "2M", match="udp:5001").path
        with lab.flooding(path[1:3]):
            for attempt in attempts(lab):
                with attempt:
                    check_loss(lab.iperf("A", "L", "2M"))
        assert lab.queues(*path[1:3])["ef"].packets > 600
        lab.release_all()
        assert lab.leftovers() == []
