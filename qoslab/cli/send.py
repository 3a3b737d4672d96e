"""The `send` command."""

from pathlib import Path

import click

from qoslab._arguments import parse_duration, parse_frame
from qoslab.cli import options
from qoslab.cli.files import writing
from qoslab.cli.labs import enter_lab
from qoslab.cli.output import say
from qoslab.cli.unused import note_unused
from topologies.errors import InputError, parse_field
from topologies.units import format_rate, parse_bytes, parse_rate

_MOST_PACKETS_A_SECOND = 1_000_000
"""Far beyond what the sender reaches. At more, it would run long past its duration to catch up."""


@click.command()
@click.argument("hosts", metavar="SRC DST", nargs=-1)
@click.option(
    "--rate",
    "rate_bps",
    metavar="R",
    callback=options.parsed(parse_rate),
    help="The rate, such as 2M. It counts whole Ethernet frames. Give this or --profile.",
)
@click.option(
    "--profile",
    metavar="P",
    help="Send what `reserve --profile` reserves: g711, g729, opus or video. Voice gets a MOS.",
)
@click.option(
    "--to",
    metavar="PROTOCOL:PORT",
    help="Such as udp:5004 or tcp:80. Default: udp:5004, or a free UDP port with --background.",
)
@click.option(
    "--duration",
    "duration_s",
    metavar="T",
    callback=options.parsed(parse_duration),
    help="How long to send. Ctrl-C ends it early. Default: 5s, or 10min with --background.",
)
@click.option(
    "--frame",
    "frame_bytes",
    metavar="B",
    callback=options.parsed(parse_frame),
    help="The size of each Ethernet frame. Default: the profile's, or 1514B.",
)
@click.option(
    "--burst",
    "burst_bytes",
    metavar="B",
    callback=options.parsed(parse_bytes),
    help="Send this much at once, such as 40kB, and then pause to keep the rate.",
)
@click.option(
    "--dscp", type=click.IntRange(0, 63), default=0, help="What the sender marks packets with."
)
@click.option("--plot", metavar="FILE", help="Draw delay and rate over time: .png, .svg or .pdf.")
@click.option(
    "--background", is_flag=True, help="Leave the flow sending, and show it on the live page."
)
@click.option(
    "--stop",
    is_flag=True,
    help="Stop all flows of --background and of the live page, or those from SRC to DST.",
)
@options.name_option
@options.json_option
def send(
    hosts: tuple[str, ...],
    rate_bps: int | None,
    profile: str | None,
    to: str | None,
    duration_s: float | None,
    frame_bytes: int | None,
    burst_bytes: int | None,
    dscp: int,
    plot: str | None,
    background: bool,
    stop: bool,
    name: str,
    as_json: bool,
) -> None:
    """Send traffic between two hosts, and compare what arrives with its reservation."""
    from controller.api.flows import MAX_DURATION_S, FlowRequest
    from controller.request.profiles import parse_profile
    from qoslab.cli.background import start_flow, stop_flows
    from traffic.packets.sources import parse_destination, source_of, two_hosts
    from traffic.packets.stream import Stream

    if len(hosts) != 2 and (hosts or not stop):
        raise InputError("give two hosts, as in `send h1 h2 --rate 1M`")
    if stop:
        unused = "--rate --profile --to --duration --frame --burst --dscp --plot --background"
        note_unused("--stop sends nothing", *unused.split())
        stop_flows(enter_lab(name, "stopping traffic"), hosts, as_json)
        return
    profile = None if profile is None else parse_field("--profile", parse_profile, profile)
    protocol, port = parse_field("--to", parse_destination, "udp:5004" if to is None else to)
    source = source_of(profile, rate_bps, protocol, frame_bytes, burst_bytes)
    if source.rate_bps > (most_bps := _MOST_PACKETS_A_SECOND * 8 * source.frame_bytes):
        raise InputError(f"--rate: no lab sends so fast: give at most {format_rate(most_bps)}")
    duration_s = duration_s or (600 if background else 5)
    if background and plot:
        raise InputError("--plot needs the end of the flow: leave out --background")
    if background and duration_s > MAX_DURATION_S:
        raise InputError(f"--duration: a background flow lasts at most {MAX_DURATION_S // 60}min")
    image_format = None if plot is None else parse_field("--plot", _image_format, plot)
    lab = enter_lab(name, "sending traffic in a lab")
    src, dst = two_hosts(lab.topology, *hosts)
    if background:
        request = FlowRequest(
            src, dst, rate_bps, profile, to, duration_s, frame_bytes, burst_bytes, dscp
        )
        start_flow(lab, request, as_json)
        return

    from qoslab.cli.measuring import measure, print_outcome

    stream = Stream(src, dst, port, source, duration_s, dscp)
    title = f"{profile or format_rate(source.rate_bps)} from {stream.title}"
    outcome = measure(lab, stream, profile, title)
    print_outcome(outcome, as_json)
    if plot and image_format:
        from traffic.packets.plot import draw

        image = draw(title, stream, outcome.samples, outcome.held, image_format)
        with writing("--plot", plot) as file:
            file.write(image)
        say(f"wrote {plot}")


def _image_format(file: str) -> str:
    """Checked before the flow is sent, so that a slip does not cost the measurement."""
    from topologies.picture import image_format

    if not Path(file).parent.is_dir():
        raise InputError(f"there is no folder {Path(file).parent}: make it first")
    return image_format(Path(file).suffix)
