"""A broker's process: it takes its ports, waits to be elected, and runs until it fails."""

import fcntl
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NoReturn

from os_ken.lib import hub

from controller.api.flows import FlowService
from controller.api.server import serve_api
from controller.apps.broker_app import start_openflow
from controller.discovery.learner import Learner
from controller.net.sockets import Address, background, bind, format_address
from controller.runtime import garbage_collection
from controller.runtime.agent import TelemetryAgent
from controller.runtime.deployment import Deployment
from controller.runtime.service import Service
from controller.stores import DeposedError, Store, StoreError
from controller.stores.disk import disk_error
from controller.stores.sqlite import SqliteStore
from topologies.errors import InputError, QoslabError

log = logging.getLogger("controller")


def run_broker(
    plan: Deployment,
    area: int,
    listen: Address,
    api: socket.socket,
    learner: Learner | None = None,
    flows: FlowService | None = None,
) -> NoReturn:
    """`listen` is where the other brokers and the agents reach this one."""
    peers, readings = bind(listen), bind(listen, socket.SOCK_DGRAM)
    tls = plan.switch_credentials.context(server_side=True) if plan.switch_credentials else None
    app = start_openflow(bind(plan.openflow[area]), tls, plan.apps)
    with ExitStack() as ending:
        store = _open_store(plan, area, ending)
        try:
            service = Service(plan, area, store)
        except (InputError, LookupError, ValueError) as error:
            raise StoreError(
                f"{plan.store}: cannot be used: the records of area {area} do not fit the network "
                f"({error!r}). Restore it, or give another --store"
            ) from None
        serve_api(service, api, plan.access, flows)
        log.info(
            "leading area %d in epoch %d on the %s hub: the API is at http://%s",
            *(area, store.epoch, getattr(hub, "HUB_TYPE", "native")),
            format_address(api.getsockname()),
        )
        if learner:
            ending.callback(learner.close)
            app.attach(learner.prober, learner.post)
            agent = TelemetryAgent(plan.topology, {area: [listen]}, plan.access.token)
            background(service.depend_on, partial(learner.run, agent, service.change))
        garbage_collection.collect_rarely()
        service.run(app, peers, readings)


def _open_store(plan: Deployment, area: int, ending: ExitStack) -> Store:
    identity = f"{plan.network}/{area}"
    if "://" not in plan.store:
        path = Path(plan.store, f"broker-{area}.sqlite")
        ending.enter_context(_alone_with(path))
        return ending.enter_context(closing(SqliteStore(path, identity)))
    from controller.stores.etcd import EtcdStore  # its client is slow to import

    return ending.enter_context(closing(EtcdStore(plan.store, area, identity, plan.credentials)))


@contextmanager
def _alone_with(path: Path) -> Iterator[None]:
    """Two brokers with one file would each reserve the whole bandwidth of every link."""
    with ExitStack() as holding:
        try:
            lock = holding.enter_context(path.with_suffix(".lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreError(
                f"{path}: another broker is using it: give another --store, or etcd for a standby"
            ) from None
        except OSError as error:
            gone = StoreError(f"{path.parent}: cannot be written: {error.strerror}")
            raise disk_error(path, error) or gone from None
        yield


def run_to_the_end(run: Callable[[], object]) -> NoReturn:
    """A deposed broker starts again, as a standby with nothing in memory."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    for ending in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(ending) is not signal.SIG_IGN:
            signal.signal(ending, signal.default_int_handler)
    code = 1
    try:
        run()
    except KeyboardInterrupt:
        code = 0
    except DeposedError as error:
        log.warning("no longer leading: %s", error)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except QoslabError as error:
        log.critical("%s", error)
        code = 2 if isinstance(error, InputError) else 1
    except BaseException:
        log.critical("the broker has stopped", exc_info=True)
    os._exit(code)  # os-ken's threads cannot be stopped, and would keep the process alive
