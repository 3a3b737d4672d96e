"""A lab with tokens."""

import json
import os
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support.cli import json_lines, qoslab
from tests.support.lab import eventually, lab_name

ACCESS = """
version: 1
token: the-operators-own-token
tenants: [{name: ada, token: the-token-that-ada-has, quota: 3M}]
"""


@pytest.mark.untimed
def test_a_tenant_is_held_to_its_quota_and_metrics_still_flow(tmp_path):
    def using(token, *words, code=0):
        return qoslab(*words, *name, code=code, env=os.environ | {"QOSLAB_TOKEN": token})

    def fresh_links():
        url = f"{status['prometheus']}/api/v1/query?query=qoslab_link_readings_fresh==1"
        with build_opener(ProxyHandler({})).open(url, timeout=10) as reply:
            return json.load(reply)["data"]["result"]

    (tmp_path / "access.yaml").write_text(ACCESS)
    name, ada = ("--name", lab_name()), "the-token-that-ada-has"
    options = "--access", tmp_path / "access.yaml", "--monitor", "--detach", "--json"
    (status,) = json_lines(qoslab("lab", "hbb-example", *options, *name))
    try:
        assert "QOSLAB_TOKEN" in using("", "list", code=1).stderr
        using("the-operators-own-token", "reserve", "A", "C", "--rate", "1M")
        flow = "--rate", "2M", "--duration", "0.3s", "--json"
        (covered,), (bare,) = (json_lines(using(ada, "send", "A", to, *flow)) for to in "CB")
        assert (covered["verdict"], bare["verdict"]) == ("not-yours", "unreserved")
        assert covered["reservation"] is covered["reserved_bps"] is None
        assert not any(map(str.isdigit, covered["reason"]))
        by_api = "trace", "A", "C", "--json", "--api", status["brokers"][0]["api"]
        assert json_lines(using(ada, *by_api))[0]["meter"]
        using(ada, "reserve", "A", "L", "--rate", "2M")
        assert "quota" in using(ada, "reserve", "L", "J", "--rate", "2M", code=3).stdout
        assert len(json_lines(using(ada, "list", "--json"))) == 1
        eventually(fresh_links, "signed readings to reach Prometheus", 60)
    finally:
        qoslab("down", *name)
