"""A restart on a real disk that is full, read-only or closed to the user."""

import subprocess
import sys

import pytest

from tests.support.manual import ROOT

# It ends without closing the store, as a broker does that finds its disk full.
BROKER = """
import os, pathlib, sys
from controller.brokers.effects import Write
from controller.stores import StoreError
from controller.stores.sqlite import SqliteStore
from tests.support.records import RECORDS
try:
    store = SqliteStore(pathlib.Path(sys.argv[1], "broker.db"), "net")
    if store.epoch == 1:
        store.write(map(Write, RECORDS))
    print(store.load() == RECORDS, flush=True)
    if sys.argv[2:]:
        store.close()
except StoreError as error:
    print(error, flush=True)
os._exit(0)
"""
SEALED = "unshare", "--map-root-user", "--mount"
FILL = 'cat /dev/zero > "$D/junk"', 'rm "$D/junk"'


@pytest.mark.parametrize(
    ("ending", "fault", "repair", "advice"),
    [
        ("", *FILL, "free some space"),
        ("close", *FILL, "free some space"),
        ("close", 'touch $(seq -f "$D/junk%g" 20)', 'rm "$D"/junk*', "free some space"),
        ("", 'mount -o remount,bind,ro "$D"', 'mount -o remount,bind,rw "$D"', "is read-only"),
        ("close", 'chmod 0 "$D/broker.db"', 'chmod 600 "$D/broker.db"', "let this user"),
        ("close", 'chmod 400 "$D/broker.db"', 'chmod 600 "$D"/*', "let this user"),
        ("close", 'chmod 500 "$D"', 'chmod 700 "$D"', "let this user"),
    ],
    ids=["full after a crash", "full", "no inodes", "read-only", "unreadable", "file", "folder"],
)
def test_the_cause_is_named_and_the_store_opens_whole_once_it_is_gone(
    tmp_path, ending, fault, repair, advice
):
    if sys.platform != "linux" or subprocess.run([*SEALED, "true"]).returncode:
        pytest.skip("a disk of the test's own needs Linux's user namespaces")
    script = f"""
        D=$1; mount -t tmpfs -o size=512k,nr_inodes=12 tmpfs "$D" || exit
        start() {{ setpriv --bounding-set=-all "$0" -c "$BROKER" "$D" "$@"; }}
        BROKER=$2; start {ending}; {fault}; start; {repair}; start
    """
    words = *SEALED, "sh", "-c", script, sys.executable, tmp_path, BROKER
    done = subprocess.run(words, capture_output=True, text=True, cwd=ROOT, timeout=120)
    before, refusal, after = done.stdout.splitlines()
    assert (before, after) == ("True", "True")
    assert advice in refusal and "move it away" not in refusal
