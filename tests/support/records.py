"""One record of each kind, and how version 1 stored them."""

from zlib import crc32

from controller.admission.route import Route
from controller.brokers.records import Booking, Claim, Placement, Request, Reservation, Terms
from controller.pipeline.lsp import Backup, Hop

ROUTE = Route(("A", "B"), (("A", "C", "B"),))
LABELS = (16,), (17, 18)
HOP = Hop("B", 16, "C", 17, Backup("A", 19, turns_back=True))
CLAIM = Claim(7, 0, (("A", "B"),), 2000, (HOP,), Terms(8, "1-ab", "af1", 2000, 3, 5.0, 9.0))
BOOKING = Booking(8, 1, ROUTE, LABELS, 7, (0, 1))
REQUEST = Request("1-ab", "h1", "h2", 2000, "af1", "udp:5", max_delay_ms=20, priority=3)
RESERVATION = Reservation(
    8, REQUEST, 3000, 1000, None, (Placement(8, 0, 3000, ROUTE, LABELS),), 5.0, 9.0, ending=True
)
RECORDS = [CLAIM, BOOKING, RESERVATION]

# Users have files like this. A change here needs a migration.
STORED_ROUTE = '"route":{"path":["A","B"],"detours":[["A","C","B"]]},"labels":[[16],[17,18]]'
VERSION_1_ROWS = [
    (
        "Claim",
        7,
        '{"type":"Claim","id":7,"coordinator":0,"arcs":[["A","B"]],"rate_bps":2000,'
        '"hops":[{"switch":"B","label":16,"next_switch":"C","next_label":17,'
        '"backup":{"next_switch":"A","next_label":19,"turns_back":true}}],'
        '"terms":{"key":8,"reservation":"1-ab","traffic_class":"af1","rate_bps":2000,'
        '"priority":3,"start_s":5.0,"end_s":9.0}}',
    ),
    (
        "Booking",
        8,
        '{"type":"Booking","id":8,"home":1,' + STORED_ROUTE + ',"claim":7,"owners":[0,1]}',
    ),
    (
        "Reservation",
        8,
        '{"type":"Reservation","id":8,"request":{"id":"1-ab","src":"h1","dst":"h2",'
        '"rate_bps":2000,"traffic_class":"af1","match":"udp:5","max_delay_ms":20,"priority":3},'
        '"rate_bps":3000,"meter":1000,"placement":null,'
        '"retiring":[{"booking":8,"coordinator":0,"rate_bps":3000,' + STORED_ROUTE + "}],"
        '"start_s":5.0,"end_s":9.0,"ending":true}',
    ),
]
VERSION_1_ROWS = [(*row, crc32(row[2].encode())) for row in VERSION_1_ROWS]
