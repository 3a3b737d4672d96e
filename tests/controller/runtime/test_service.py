import gc
import weakref
from contextlib import closing

from controller.brokers.settings import Settings
from controller.runtime.deployment import Deployment
from controller.runtime.service import Service
from controller.stores.sqlite import SqliteStore
from topologies.reader import load_topology


def test_the_broker_of_an_earlier_network_is_freed(tmp_path):
    plan = Deployment(load_topology("linear:2"), Settings(), str(tmp_path), {}, {}, learnt=True)
    with closing(SqliteStore(tmp_path / "broker.db", "net")) as store:
        service = Service(plan, 0, store)
        earlier = weakref.ref(service._engine.broker)
        gc.freeze()  # as `collect_rarely` does in a broker's process
        try:
            service.change(load_topology("linear:3"))
            service._dispatcher._run_batch()
            assert len(service.topology.switches) == 3
            assert earlier() is None
        finally:
            gc.unfreeze()
