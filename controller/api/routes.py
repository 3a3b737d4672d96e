"""The routes. Each checks its input on the caller's thread, and hands the rest to the broker."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeVar

import msgspec
from flask import Flask, Response, abort, current_app, request
from msgspec.structs import asdict, replace
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.exceptions import HTTPException, RequestEntityTooLarge

from controller.api.access import OPEN, Access
from controller.api.events import MAX_LISTENERS, MAX_TENANT_LISTENERS, EventFeed
from controller.api.flows import (
    FlowOrder,
    FlowRequest,
    FlowService,
    FlowView,
    ListedFlow,
    ListFlows,
    StartFlow,
    StopFlow,
    covering,
)
from controller.api.gate import Audience, Gate
from controller.api.ids import belongs_to
from controller.api.openapi import Operation, openapi_document
from controller.api.schema import (
    AWAY_HEADER,
    Answer,
    BusyError,
    Change,
    ForbiddenError,
    Health,
    LinkChange,
    LinkView,
    Problem,
    ProfileView,
    QueueView,
    ReservationRequest,
)
from controller.brokers.effects import broker_name
from controller.brokers.headend.frontend import Frontend
from controller.brokers.messages import Decisions, Resize, SetLink
from controller.brokers.records import Decision, LinkReport, Outcome, Request, home_in_id
from controller.brokers.tasks import Future
from controller.metrics.collector import Metrics
from controller.request.profiles import PROFILES
from controller.routing.graph import LinkState
from controller.routing.load import QueueLoad
from topologies.errors import InputError
from topologies.model import Arc, Topology

MAX_BODY_BYTES = 2**20
MAX_BATCH = 1000

_STATUS = {Outcome.REJECTED: 409, Outcome.INVALID: 422, Outcome.UNAVAILABLE: 503}
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'"
_DECISION = {409: Answer, 422: (Answer, Problem), 503: (Answer, Problem)}
_NEEDS_LAB = {501: Problem, 503: Problem}

T = TypeVar("T")
View = TypeVar("View", bound=Callable[..., Response])

OPERATIONS: list[Operation] = []


def _route(
    route: str, responses: dict[int, Any], body: Any = None, audience: Audience = "tenants"
) -> Callable[[View], View]:
    def add(view: View) -> View:
        method, path = route.split()
        OPERATIONS.append(Operation(method, path, view, responses, body, audience))
        return view

    return add


class Backend(Protocol):
    topology: Topology
    metrics: Metrics
    events: EventFeed
    links: dict[Arc, LinkState]
    queue_names: dict[int, str]

    def call(self, *actions: Callable[[Frontend], Future[T]]) -> list[T]: ...
    def health(self) -> Health: ...


def _json(body: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(body), status, headers, mimetype="application/json")


def _number(text: str) -> int | float:
    """To JSON Schema, 1000000.0 and 1e6 are integers."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number


_DECODER = msgspec.json.Decoder(float_hook=_number)


def _body(kind: type[T]) -> T:
    try:
        return msgspec.convert(_DECODER.decode(request.get_data()), kind)
    except RequestEntityTooLarge:
        abort(413, f"a request's body is at most {MAX_BODY_BYTES // 2**20} MiB: split the batch")
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{error}; see /openapi.json") from None


class _Routes:
    def __init__(self, backend: Backend, gate: Gate, flows: FlowService | None) -> None:
        self._backend = backend
        self._gate = gate
        self._flows = flows

    @property
    def _topology(self) -> Topology:
        return self._backend.topology

    @_route("POST /v1/reservations", {201: Answer, 200: Answer, **_DECISION}, ReservationRequest)
    def reserve(self) -> Response:
        """Reserve bandwidth. A dry run that would be admitted gets 200."""
        key, tenant = request.headers.get("Idempotency-Key"), self._gate.tenant
        checked = _body(ReservationRequest).checked(self._topology, key, tenant)
        (decision,) = self._submit(checked)
        answer = Answer.of(decision, tenant)
        if decision.outcome is not Outcome.ADMITTED or checked.dry_run:
            return _json(answer, _STATUS.get(decision.outcome, 200))
        return _json(answer, 201, {"Location": f"/v1/reservations/{checked.id}"})

    @_route(
        "POST /v1/batch", {200: list[Answer], 422: Problem, 503: Problem}, list[ReservationRequest]
    )
    def batch(self) -> Response:
        """Make many requests at once. The answers come in the order of the requests."""
        items, key = _body(list[ReservationRequest]), request.headers.get("Idempotency-Key")
        if len(items) > MAX_BATCH:
            raise InputError(f"a batch holds at most {MAX_BATCH} requests: split it")
        checked, tenant = [], self._gate.tenant
        for index, item in enumerate(items):  # nothing is reserved unless all are well formed
            try:
                checked.append(item.checked(self._topology, key and f"{key}\n{index}", tenant))
            except (InputError, ForbiddenError) as error:
                raise type(error)(f"item {index}: {error}") from None
        return _json([Answer.of(decision, tenant) for decision in self._submit(*checked)])

    @_route("GET /v1/reservations", {200: list[Answer], 503: Problem})
    def reservations(self) -> Response:
        """List every area's reservations."""
        replies, headers = self._ask_all(Frontend.show)
        found, tenant = [d for reply in replies.values() for d in reply.items], self._gate.tenant
        if tenant:
            found = [decision for decision in found if decision.request.tenant == tenant.name]
        return _json([Answer.of(decision, tenant) for decision in found], 200, headers)

    @_route("GET /v1/reservations/{id}", {200: Answer, 404: Problem, 503: Problem})
    def reservation(self, id: str) -> Response:
        """Show one reservation."""
        return self._ask_headend(Frontend.show, id)

    @_route("DELETE /v1/reservations/{id}", {200: Answer, 404: Problem, 503: (Answer, Problem)})
    def release(self, id: str) -> Response:
        """Release one reservation."""
        return self._ask_headend(Frontend.release, id)

    @_route("PATCH /v1/reservations/{id}", {200: Answer, 404: Problem, **_DECISION}, Change)
    def resize(self, id: str) -> Response:
        """Change a reservation's rate, without packet loss."""
        change = _body(Change)
        order = Resize(id, change.rate_bps, change.dry_run)
        return self._ask_headend(lambda frontend, headend, _: frontend.resize(headend, order), id)

    @_route("GET /v1/links", {200: list[LinkView], 503: Problem})
    def links(self) -> Response:
        """List each direction of each link, as the broker that owns it reports it."""
        replies, headers = self._ask_all(Frontend.show_links)
        views = [self._view(area, *item) for area, reply in replies.items() for item in reply.items]
        return _json(views, 200, headers)

    @_route(
        "PATCH /v1/links", {202: LinkChange, 422: Problem, 503: Problem}, LinkChange, "operator"
    )
    def set_link(self) -> Response:
        """Take a link down, or bring it up again."""
        change = _body(LinkChange)
        link = self._topology.link(*change.ends)
        owner, order = link.area, SetLink(link.ends, change.up)
        if self._backend.call(lambda frontend: frontend.set_link(owner, order)) == [None]:
            abort(503, f"{broker_name(owner)}, which owns that link, is not answering")
        return _json(change, 202)

    def _view(self, area: int, report: LinkReport, loads: dict[int, QueueLoad] | None) -> LinkView:
        link, names = self._backend.links[report.arc], self._backend.queue_names
        queues = [
            QueueView(names[number], round(q.carried_bps), round(q.backlog_bytes), q.drop_rate)
            for number, q in (loads or {}).items()
            if number in names
        ]
        return LinkView(
            *(*report.arc, area, report.status.value),
            *(link.capacity_bps, link.reservable_bps, report.booked_bps, report.available_bps),
            *(link.delay_ms, link.loss),
            None if loads is None else sum(queue.carried_bps for queue in queues),
            queues,
        )

    @_route("GET /v1/profiles", {200: list[ProfileView]})
    def profiles(self) -> Response:
        """List the traffic profiles."""
        return _json(
            [
                ProfileView(name, p.rate_bps, p.burst_bytes, p.max_frame_bytes)
                for name, p in PROFILES.items()
            ]
        )

    @_route("GET /v1/flows", {200: list[ListedFlow], **_NEEDS_LAB}, audience="operator")
    def flows(self) -> Response:
        """List a lab's flows, with what each received in the last minute."""
        if not (flows := self._ask_lab(ListFlows())):
            return _json([])  # an open page asks every second
        ends = {(flow.src, flow.dst) for flow in flows}
        found = (d for reply in self._ask_all(Frontend.show)[0].values() for d in reply.items)
        answers = [Answer.of(d) for d in found if (d.request.src, d.request.dst) in ends]
        listed = []
        for flow in flows:
            held = covering(answers, flow.src, flow.dst, flow.to)
            listed.append(ListedFlow(**asdict(flow), reservation=held.id if held else None))
        return _json(listed)

    @_route("POST /v1/flows", {201: FlowView, 422: Problem, **_NEEDS_LAB}, FlowRequest, "operator")
    def start_flow(self) -> Response:
        """Start a call or a flood between two hosts of a lab. Only the operator may."""
        return _json(self._ask_lab(StartFlow(_body(FlowRequest)))[0], 201)

    @_route("DELETE /v1/flows/{id}", {200: FlowView, 404: Problem, **_NEEDS_LAB}, None, "operator")
    def stop_flow(self, id: str) -> Response:
        """Stop a flow."""
        if not (stopped := self._ask_lab(StopFlow(id))):
            abort(404, f"there is no flow {id!r}: list them to see their ids")
        return _json(stopped[0])

    def _ask_lab(self, order: FlowOrder) -> list[FlowView]:
        if not self._flows:
            abort(501, "this broker does not run in a lab, so send from your own hosts instead")
        return self._flows(order)

    @_route("GET /v1/events", {200: "text/event-stream", 503: Problem})
    def events(self) -> Response:
        """Stream the events of reservations and links, from every area."""
        if self._backend.events.is_full(tenant := self._gate.tenant):
            share = f", {MAX_TENANT_LISTENERS} to one tenant" if tenant else ""
            abort(503, f"a broker serves at most {MAX_LISTENERS} event streams{share}: close one")
        stream = self._backend.events.listen(lambda: self._ask_all(Frontend.watch), tenant)
        return Response(stream, mimetype="text/event-stream")

    @_route("GET /healthz", {200: Health}, audience="loopback")
    def health(self) -> Response:
        """Show this broker's health, and what it cannot reach."""
        return _json(replace(self._backend.health(), queue_names=self._backend.queue_names))

    @_route("GET /metrics", {200: "text/plain"}, audience="operator")
    def metrics(self) -> Response:
        """Show the metrics in Prometheus's format."""
        text = generate_latest(self._backend.metrics.registry)
        return Response(text, content_type=CONTENT_TYPE_LATEST)

    @_route("GET /v1/topology", {200: Topology})
    def topology(self) -> Response:
        """Show the network as it was read."""
        return _json(self._topology)

    @_route("GET /", {200: "text/html"}, audience="anyone")
    def page(self) -> Response:
        """Show the live page."""
        return current_app.send_static_file("index.html")

    @_route("GET /openapi.json", {200: "application/json"}, audience="anyone")
    def openapi(self) -> Response:
        """Show this document."""
        return _json(openapi_document(OPERATIONS))

    def _submit(self, *checked: Request) -> list[Decision]:
        return self._backend.call(*(partial(Frontend.reserve, request=each) for each in checked))

    def _ask_all(
        self, ask: Callable[[Frontend, int], Future[T | None]]
    ) -> tuple[dict[int, T], dict[str, str]]:
        def asking(area: int) -> Callable[[Frontend], Future[T | None]]:
            return lambda frontend: ask(frontend, area)

        areas = self._topology.areas
        answers = zip(areas, self._backend.call(*map(asking, areas)), strict=True)
        replies = {area: reply for area, reply in answers if reply is not None}
        unreachable = ",".join(str(area) for area in areas if area not in replies)
        return replies, {AWAY_HEADER: unreachable} if unreachable else {}

    def _ask_headend(
        self, ask: Callable[[Frontend, int, str], Future[Decisions | None]], id: str
    ) -> Response:
        headend, tenant = home_in_id(id), self._gate.tenant
        visible = not tenant or belongs_to(tenant.name, id)
        if visible and headend is not None and headend in self._topology.areas:
            (reply,) = self._backend.call(lambda frontend: ask(frontend, headend, id))
            if reply is None:
                abort(503, f"{broker_name(headend)}, which keeps {id}, is not answering")
            for decision in reply.items:
                return _json(Answer.of(decision, tenant), _STATUS.get(decision.outcome, 200))
            for area in reply.unreachable:
                reason = (
                    f"there is no reservation {id!r}, but {broker_name(area)} is not answering: "
                    "if this was a two-way call, release it again when that broker is back"
                )
                return _json(Problem(reason), 404)
        return _json(Problem(f"there is no reservation {id!r}: list them to see their ids"), 404)


def create_app(backend: Backend, access: Access = OPEN, flows: FlowService | None = None) -> Flask:
    app, gate = Flask(__name__, "/page", "page"), Gate(access)
    routes = _Routes(backend, gate, flows)
    app.config["MAX_CONTENT_LENGTH"] = MAX_BODY_BYTES
    audiences: dict[str | None, Audience] = {"static": "anyone"}
    for method, path, view, _, _, audience in OPERATIONS:
        rule = path.replace("{id}", "<id>")
        app.add_url_rule(rule, view.__name__, partial(view, routes), methods=[method])
        audiences[view.__name__] = audience
    app.before_request(lambda: gate.check(audiences.get(request.endpoint, "tenants")))

    @app.after_request
    def keep_to_itself(response: Response) -> Response:
        """The page loads nothing from elsewhere, and no other page may frame its buttons."""
        response.headers["Content-Security-Policy"] = _POLICY
        return response

    def problem(status: int, error: Exception) -> Response:
        return _json(Problem(str(error)), status)

    for kind, status in (InputError, 422), (ForbiddenError, 403), (BusyError, 503):
        app.register_error_handler(kind, partial(problem, status))

    @app.errorhandler(HTTPException)
    def http_error(error: HTTPException) -> Response:
        headers = {name: value for name, value in error.get_headers() if name != "Content-Type"}
        return _json(Problem(error.description or error.name), error.code or 500, headers)

    return app
