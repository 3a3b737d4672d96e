"""A lab's broker process: `python -m controller CONFIG AREA API_SOCKET_FD DATAPATH`."""

import socket
import sys
from pathlib import Path

import msgspec
from msgspec.structs import replace

from controller.apps.hub import adopt_hub
from topologies.system import meters


def main(config: str, area_text: str, api_fd: str, datapath: str) -> None:
    adopt_hub()
    from controller.api.flows import ask_lab
    from controller.runtime.daemon import run_broker, run_to_the_end
    from controller.runtime.deployment import Deployment

    def run() -> None:
        plan, area = msgspec.json.decode(Path(config).read_bytes(), type=Deployment), int(area_text)
        loose = datapath == "kernel" and meters.has_large_buckets()
        plan = replace(plan, settings=replace(plan.settings, loose_meters=loose))
        sys.path += [folder for folder in plan.import_path if folder not in sys.path]
        api = socket.socket(fileno=int(api_fd))
        run_broker(plan, area, plan.peers[area][0], api, flows=ask_lab)

    run_to_the_end(run)


if __name__ == "__main__":
    main(*sys.argv[1:])
