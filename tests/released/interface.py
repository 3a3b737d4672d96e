"""What users rely on, as lines of text. A later release may add lines, but must keep each one."""

import inspect
import json
import re
import sys
from importlib import import_module
from types import SimpleNamespace
from typing import get_type_hints
from unittest.mock import patch

import click
import msgspec
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import qoslab
from controller.metrics.catalogue import METRICS, PREFIX
from qoslab import cli
from tests.released.network import ACME, ENVIRONMENT, LAB, OPERATOR, SOURCE, Network
from tests.support import cli as shell
from tests.support.lab import eventually

M = 1_000_000
_FAR = {"start_at_s": 9e9, "duration_s": 60}
_MAY_CHANGE = "reason", "note", "labels"
_given = []


def commands(_):
    return _command("qoslab", cli.qoslab)


def _command(name, command):
    yield name
    parameters = command.get_params(click.Context(command, **cli.qoslab.context_settings))
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    required = []
    for parameter in parameters:
        info = parameter.to_info_dict()
        words = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            words = [f"argument {arguments.index(parameter) + 1}"]
        required += words[:1] * parameter.required
        traits = {key: info.get(key) for key in ("is_flag", "nargs", "multiple", "envvar")}
        told = " ".join(f"{key}={value}" for key, value in traits.items() if value)
        told += f" default={info['default']}"
        for word in words:
            yield f"{name} {word}: {told}"
        for choice in info["type"].get("choices", ()):
            yield f"{name} {words[0]} takes {choice}"
    yield f"{name} requires {sorted(required)}"
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", subcommand)


def python(_):
    for name in qoslab.__all__:
        public = getattr(qoslab, name)
        yield name
        if inspect.isclass(public) and issubclass(public, Exception):
            yield from (f"{name} is a {base.__name__}" for base in public.__mro__[1:-2])
            continue
        if name != "Flow":  # only `Lab.send` makes one
            yield from _signature(name, public)
        yield from _members(name, public)


def _members(name, thing):
    for member in dir(thing):
        if not member.startswith("_") or member in ("__enter__", "__exit__"):
            yield f"{name}.{member}"
            if inspect.isroutine(value := getattr(thing, member)) and member[0] != "_":
                yield from _signature(f"{name}.{member}", value)


def _signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters, 1):
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({p.name}{default})"
        if p.kind is not p.KEYWORD_ONLY:
            yield f"{name}: argument {place} is {p.name}"
    yield f"{name} requires {[p.name for p in parameters if p.default is p.empty]}"


def _refuse(*arguments):
    _given.append(arguments)


def routing_function(folder):
    words = "simulate", folder / "network.yaml", "--routing", f"{__name__}:_refuse"
    (answer,) = _invoke(*words)
    graph, *rest = _given.pop()
    link = graph.out["A"]["C"]
    yield f"refusing has the cause {answer['cause']}"
    yield f"is called with (graph, {', '.join(map(repr, rest))})"
    yield from _members("graph", graph)
    yield from _members("link", link)
    for name in (
        "src",
        "dst",
        "capacity_bps",
        "reservable_bps",
        "available_bps",
        "delay_ms",
        "loss",
    ):
        yield f"link.{name} == {getattr(link, name)!r}"
    yield f"graph.into has it: {graph.into['C']['A'] is link}"
    yield f"graph.all_links has it: {link in graph.all_links}"
    yield f"graph.hops_to('F') == {sorted(graph.hops_to('F').items())}"
    yield f"graph.fits: {[graph.fits(('A', 'C'), rate_bps) for rate_bps in (M, 10 * M)]}"


def lab_commands(_):
    """No lab is started: the commands get a stand-in, or the keys are read from their types."""
    with _replaced("find_lab"), _replaced("stop_lab"):
        for words in ("link A B down", "switch A up", "broker 1 stop", "broker 1 start", "down"):
            yield from _values(words, *_invoke(*words.split(), "--name", "never-started"))
    run = get_type_hints(_defined("Demo"))["reserved"](None, None)
    result = SimpleNamespace(unreserved=run, reserved=run, admitted=None, refused=None, delay=None)
    with _replaced("run_demo", return_value=result):
        yield from _keys("demo", *_invoke("demo"))
    for name, kind in (
        ("demo.reserved.voice", get_type_hints(type(run))["voice"]),
        ("status", _defined("LabStatus")),
        ("trace", sys.modules[_defined("Tracer").__module__].Step),
    ):
        yield from _fields(name, msgspec.inspect.type_info(kind))


def _fields(name, kind):
    for field in getattr(getattr(kind, "item_type", kind), "fields", ()):
        yield f"{name}.{field.encode_name}"
        if not name.endswith(f".{field.encode_name}"):  # a type may hold more of its own kind
            yield from _fields(f"{name}.{field.encode_name}", field.type)


def _sources():
    for package in ("controller", "qoslab", "topologies", "traffic"):
        for path in sorted((SOURCE / package).rglob("*.py")):
            yield ".".join(path.relative_to(SOURCE).with_suffix("").parts), path.read_text("utf-8")


def _defined(name):
    """The class or function of this name, in whichever module it is."""
    (module,) = (m for m, text in _sources() if re.search(rf"^(class|def) {name}\b", text, re.M))
    return getattr(import_module(module), name)


def _replaced(name, **options):
    return patch(f"{_defined(name).__module__}.{name}", **options)


def files(folder):
    """What the topology, trace, workload and experiment files mean. `api` tries the access file."""
    network = folder / "network.yaml"
    (topology,) = _invoke("topology", "show", network)
    yield from _values("topology", topology | {"notes": None})
    calls = _invoke("simulate", network, "--requests", folder / "workload.yaml")
    yield from _keys("simulate", calls)
    asked = "src", "dst", "rate_bps", "class", "priority", "max_delay_ms", "max_loss", "admitted"
    yield f"workload has {len(calls)} calls"
    for number, call in enumerate(calls):
        yield f"workload call {number:02}: {[*map(call.get, asked), bool(call['pair'])]}"
    for trace in folder.glob("*.csv"):
        for number, call in enumerate(_invoke("simulate", network, "--requests", trace)):
            yield from _values(f"trace call {number}", call | dict.fromkeys(_MAY_CHANGE))
    words = "experiment", "experiment.yaml", "--json"
    (written,) = shell.json_lines(shell.qoslab(*words, cwd=folder, env=ENVIRONMENT))
    yield from _values("experiment", written)
    results = json.loads((folder / written["results"]).read_bytes())
    yield from _keys("results", results | {"settings": None})
    for point in results["points"]:
        if "acceptance" in point["measure"]:
            where = "{series}, load {x}, {seeds} seeds, {source}".format(**point)
            yield f"experiment {where}: {point['measure']} {point['mean']:.4f}"


def api(folder):
    with Network(folder, "empty") as network, network.request("GET", "/v1/events") as stream:
        document = network.ask("GET", "/openapi.json")
        yield from _openapi(document)
        for path in sorted({*document["paths"], "/", "/metrics", "/healthz", "/openapi.json"}):
            with network.request("OPTIONS", path) as response:
                yield from (f"route {m} {path}" for m in response.headers["Allow"].split(", "))
        yield from _answers(network)
        yield from _reservation_commands(network)
        yield from _refusals(network)
        yield from _events(network, stream)
        yield from _metrics(network)
        with network.request("GET", "/v1/reservations") as response:
            yield f"header Qoslab-Areas-Away: {response.headers['Qoslab-Areas-Away']}"


def _openapi(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            for status in operation["responses"] if method != "parameters" else ():
                yield f"openapi {method} {path} {status}"
    for name, schema in document["components"]["schemas"].items():
        yield f"schema {name}"
        yield from (f"schema {name} takes {value}" for value in schema.get("enum", ()))
        yield from (f"schema {name}.{key}" for key in schema.get("properties", ()))
        if schema.get("additionalProperties") is False:  # so users send it
            yield from (
                f"schema {name}.{key} defaults to {field['default']}"
                for key, field in schema["properties"].items()
                if "default" in field
            )
            yield f"schema {name} requires at most {sorted(schema['required'])}"


def _answers(network):
    def answer(method, path, body=None, token=OPERATOR, what=""):
        with network.request(method, path.format(id=held["id"]), body, token) as response:
            name = f"{method} {path}{what} {response.status}"
            yield from _keys(name, json.load(response))
            yield from [f"{name} has a Location"] * ("Location" in response.headers)

    held, wanted = network.reserve("A", "F", M), {"src": "A", "dst": "D", "rate_bps": 1000}
    yield from answer("POST", "/v1/reservations", wanted)
    voice = wanted | {"profile": "g711", "max_delay_ms": 60_000, "protect": True, "dry_run": True}
    yield from answer("POST", "/v1/reservations", voice, what=" as a guaranteed dry run")
    yield from answer("POST", "/v1/batch", [wanted | {"match": "udp"}])
    for path in ("reservations", "reservations/{id}", "links", "topology"):
        yield from answer("GET", f"/v1/{path}")
    yield from answer("GET", "/healthz")
    yield from answer("PATCH", "/v1/reservations/{id}", {"rate_bps": 2 * M})
    yield from answer("DELETE", "/v1/reservations/{id}")
    yield from answer("GET", "/v1/reservations/{id}", what=" once released")
    yield from answer("POST", "/v1/reservations", {}, what=" with no fields")
    yield from answer("PATCH", "/v1/links", {"ends": ["A", "B"], "up": True})
    yield from answer("GET", "/v1/links", token="unknown", what=" with a wrong token")
    for tenant, token in ("acme", ACME), ("lab.2", LAB):
        for priority in (2, 3, 7):
            body = wanted | {"src": "D", "dst": "A", "priority": priority, "dry_run": True}
            with network.request("POST", "/v1/reservations", body, token) as response:
                yield f"access: {tenant} at priority {priority} gets {response.status}"
    network.release_all()


def _reservation_commands(network):
    def run(*words):
        return _invoke(*words, "--api", network.url)

    (made,) = run("reserve", "alice", "bob", "--rate", "1M")
    yield from _keys("reserve", made)
    yield from _keys("list", *run("list"))
    yield from _keys("resize", *run("resize", made["id"], "--rate", "2M"))
    yield from _keys("release", *run("release", made["id"]))


def _refusals(network):
    for what, answer in {
        "too much": network.reserve("A", "F", 5 * M),
        "too quick": network.reserve("A", "F", M, max_delay_ms=1),
        "protection of a bridge": network.reserve("A", "G", M, protect=True),
        "be towards a capacity": network.reserve("A", "F", M, **{"class": "be"}),
        "over the quota": network.reserve("A", "F", 2 * M, ACME),
    }.items():
        yield f"cause of {what}: {answer['cause']}, with max_rate_bps {answer['max_rate_bps']}"
    # These need a race, a huge search or full queues, so they are only looked for in the source.
    deciding = "controller.admission", "controller.brokers"
    source = "".join(text for module, text in _sources() if module.startswith(deciding))
    for cause in ("contention", "cut-short", "queues"):
        yield from [f"cause {cause}"] * (f'"{cause}"' in source)


def _events(network, stream):
    seen = {}

    def hear(*names):
        def heard():
            while (line := stream.readline().decode()).strip():
                if line.startswith("event: "):
                    seen[line.split()[1]] = json.loads(stream.readline().removeprefix(b"data: "))
            return seen.keys() >= set(names)

        eventually(heard, f"the events {names}")

    def set_link(a, b, up):
        network.ask("PATCH", "/v1/links", {"ends": [a, b], "up": up})

    hear("admitted", "resized", "released", "rejected")
    network.reserve("A", "C", M, start_in_s=0.2, duration_s=60)
    network.reserve("C", "A", M, duration_s=0.2)
    hear("started", "expired")
    network.reserve("A", "C", M, match="udp", protect=True)
    network.reserve("C", "A", 7 * M, match="udp", priority=0)
    network.reserve("C", "A", 7 * M, match="tcp", **_FAR)  # on the path that the other will take
    set_link("A", "C", False)
    hear("link", "rerouted", "degraded", "down")
    set_link("A", "C", True)
    hear("recovered", "scheduled")
    network.reserve("D", "G", 3 * M)
    network.reserve("D", "G", 3 * M, match="udp", priority=0)
    hear("preempted")
    set_link("F", "G", False)
    eventually(lambda: ["F", "G"] in network.ask("GET", "/healthz")["links_down"], "the cut")
    yield f"cause of a cut: {network.reserve('F', 'G', M)['cause']}"
    network.stop(2)
    network.reserve("A", "F", M)
    hear("unavailable")
    for name, data in seen.items():
        yield f"event {name}"
        yield from _keys("event link" if name == "link" else "event of a reservation", data)


def _metrics(network):
    """Those of queues are served only with an agent's readings, so the catalogue is read too."""
    for name, spec in METRICS.items():
        yield f"metric {PREFIX}{name} is a {spec.kind}"
        yield from (f"metric {PREFIX}{name} has the label {label}" for label in spec.labels)
    with network.request("GET", "/metrics", area=1) as response:
        families = text_string_to_metric_families(response.read().decode())
    for sample in (sample for family in families for sample in family.samples):
        yield f"served {sample.name}"
        yield from (f"served {sample.name} with {label}" for label in sample.labels)


def _invoke(*words):
    """The command's lines of JSON. It runs in this process, which is quicker."""
    words, environment = [*map(str, words), "--json"], {"QOSLAB_TOKEN": OPERATOR}
    done = CliRunner().invoke(cli.qoslab, words, env=environment, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return [json.loads(line) for line in done.stdout.splitlines()]


def _keys(name, value):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield f"{name}.{key}"
            yield from _keys(f"{name}.{key}", inner)


def _values(name, value):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        yield f"{name} has {len(value)}"
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _values(f"{name}.{key}", inner)
    else:
        yield f"{name} = {json.dumps(value)}"


PARTS = {
    part.__name__: part for part in (commands, python, routing_function, lab_commands, files, api)
}
"""Each takes a folder that has the YAML and CSV files, and may write there."""
