"""One broker's process: `python -m controller CONFIG AREA API_SOCKET_FD`. The lab starts these."""

import logging
import os
import socket
import sys
from pathlib import Path

import msgspec

from controller.api.server import serve_api
from controller.deployment import Deployment
from controller.service import Service
from topologies.errors import QoslabError

log = logging.getLogger("controller")


def main(config: str, area_text: str, api_fd: str) -> None:
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    log.setLevel(logging.INFO)
    area = int(area_text)
    try:
        plan = msgspec.json.decode(Path(config).read_bytes(), type=Deployment)
        sys.path += [folder for folder in plan.import_path if folder not in sys.path]
        store = Path(plan.store_dir, f"broker-{area}.sqlite")
        service = Service(plan.topology, area, plan.settings, store, plan.peers)
        serve_api(service, socket.socket(fileno=int(api_fd)))
        service.run(plan.openflow[area])
    except QoslabError as error:
        log.critical("%s", error)
    except BaseException:
        log.critical("the broker has stopped", exc_info=True)
    os._exit(1)  # os-ken's threads cannot be stopped, and would keep the process alive


if __name__ == "__main__":
    main(*sys.argv[1:])
